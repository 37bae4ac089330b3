"""Fits one binary detector of the default model. Importing this needs scikit-learn."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from twin.analysis.detector import TREE_DEPTH, Detector
from twin.core.arrays import F64, I64
from twin.training.folds import assign_folds

_FOLD_COUNT = 3


def build_estimators(seed: int) -> tuple[GradientBoostingClassifier, MLPClassifier]:
    trees = GradientBoostingClassifier(
        n_estimators=250,
        learning_rate=0.04,
        max_depth=TREE_DEPTH,
        max_features="sqrt",
        min_samples_leaf=20,
        subsample=0.5,
        init="zero",
        random_state=seed,
    )
    return trees, MLPClassifier((256,), alpha=1.0, max_iter=25, random_state=seed)


def to_detector(mean: F64, scale: F64, trees: GradientBoostingClassifier, perceptron: MLPClassifier) -> Detector:
    """Copy fitted estimators into plain arrays, which need no scikit-learn to run."""
    forest = [estimator.tree_ for estimator in trees.estimators_[:, 0]]
    roots = np.cumsum([0] + [tree.node_count for tree in forest[:-1]])
    children = []
    for root, tree in zip(roots, forest, strict=True):
        pairs = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(pairs < 0, np.arange(tree.node_count)[:, None], pairs))
    leaves = np.concatenate([tree.value.ravel() for tree in forest]) * trees.learning_rate
    (hidden_weights, output_weights), (hidden_bias, output_bias) = perceptron.coefs_, perceptron.intercepts_
    return Detector(
        mean=mean.astype(np.float32),
        scale=scale.astype(np.float32),
        roots=roots.astype(np.int32),
        feature=np.concatenate([np.maximum(tree.feature, 0) for tree in forest]).astype(np.int32),
        threshold=np.concatenate([tree.threshold for tree in forest]).astype(np.float32),
        children=np.vstack(children).astype(np.int32),
        leaf=leaves.astype(np.float32),
        hidden=np.vstack([hidden_weights, hidden_bias]).astype(np.float32),
        output=np.append(output_weights, output_bias).astype(np.float32),
    )


def balance_class_weights(targets: I64, weights: F64) -> F64:
    """Rescale `weights` so that both classes have the same total, which makes 0.5 the balanced threshold."""
    return np.asarray(weights / np.bincount(targets, weights)[targets] * len(targets) / 2)


def _fit_ensemble(features: F64, targets: I64, weights: F64, seed: int) -> Detector:
    mean, scale = features.mean(axis=0), features.std(axis=0) + 1e-6
    scaled_features = ((features - mean) / scale).astype(np.float32)
    trees, perceptron = build_estimators(seed)
    trees.fit(scaled_features, targets, sample_weight=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Stopping early is the regulariser.
        perceptron.fit(scaled_features, targets, sample_weight=weights.astype(np.float32))
    return to_detector(mean, scale, trees, perceptron)


def fit_detector(
    features: F64, covariates: F64, targets: I64, weights: F64, groups: Sequence[str], seed: int
) -> Detector:
    """Return a calibrated detector. The calibration folds are split by `groups`.

    The calibration is Platt scaling of the out-of-fold log odds, with a slope and an offset linear in `covariates`.
    """
    folds = assign_folds(groups, [str(target) for target in targets], seed, _FOLD_COUNT)
    log_odds = np.zeros(len(targets))
    for fold in range(_FOLD_COUNT):
        is_training = folds != fold
        if not is_training.all() and len(set(targets[is_training])) == 2:
            fold_detector = _fit_ensemble(features[is_training], targets[is_training], weights[is_training], seed)
            log_odds[~is_training] = fold_detector.compute_log_odds(features[~is_training])
    terms = np.hstack([covariates * log_odds[:, None], covariates])
    regression = LogisticRegression(fit_intercept=False).fit(terms, targets, sample_weight=weights)
    calibration = regression.coef_.reshape(2, -1).astype(np.float32)
    return replace(_fit_ensemble(features, targets, weights, seed), calibration=calibration)
