"""Adapts the firmware's `[classifier]` to the `Classifier` protocol."""

from twin.analysis.classifiers.base import Classifier, UnavailableClassifier
from twin.analysis.segmentation import Segmentation
from twin.firmware.classifier.engine import EngineRunner, Model
from twin.firmware.classifier.plan import ClassifierPlan
from twin.formats.audio import Audio


class DeviceModel:
    def __init__(self, plan: ClassifierPlan, model: Model) -> None:
        self.name = f"{model.name} on the device"
        self.labels, self.trained_on, self._plan = model.labels, model.trained_on, plan
        self._engines_by_rate: dict[float, EngineRunner] = {}

    def predict_probabilities(self, audio: Audio, segmentation: Segmentation) -> dict[str, float]:
        if audio.rate_hz not in self._engines_by_rate:
            engine = self._plan.create_engine(audio.rate_hz)
            self._engines_by_rate[audio.rate_hz] = EngineRunner(engine, self._plan.cycle_costs)
        probabilities = self._engines_by_rate[audio.rate_hz].predict_probabilities(audio.samples)
        return dict(zip(self.labels, probabilities.tolist(), strict=True))


def build_device_classifier(plan: ClassifierPlan) -> Classifier:
    """Return the classifier that `plan` runs on the device, or an `UnavailableClassifier` with the reason."""
    if plan.model is None:
        return UnavailableClassifier(
            "knn on the device",
            "The classifier on the device has no references to match. Set classifier.model_file "
            'to a model from `twin train`, or classifier.kind to "network".',
        )
    model = DeviceModel(plan, plan.model)
    if len(model.labels) < 2:
        return UnavailableClassifier(
            model.name,
            f"The only reference on the device is {model.labels[0]!r}, so it can predict no other label. "
            "Raise classifier.references.",
        )
    return model
