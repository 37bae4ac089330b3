"""A declared type reaches each number that firmware reads, through containers, variables and type parameters."""

import textwrap

import pytest

from twin.compiler.kernel import CompiledKernel
from twin.compiler.program import Program
from twin.core.errors import InputError

U8_GLOBAL = "X: u8 = 1"
GENERIC = "class Box[T]:\n x: T = 1\n"
# The module's prelude, the body of the class F, an expression in `run(self, n: size)`, and its expected type.
DECLARED = [
    ("", "x: float = 2", "self.x", "f32"),
    ("", "x: float | str = 2", "self.x", "f32"),
    ("", "x: list[float] = [100000, 2]", "self.x[n]", "f32"),
    ("", "x: tuple[float, ...] = (1, 0, 0)", "self.x[0]", "f32"),
    ("", "x: Array[float] = [1, 2]", "self.x[1]", "f32"),
    ("", "x: np.ndarray[np.float64] = np.ones(2, int)", "self.x[n]", "f32"),
    ("", "x: np.ndarray[np.int16] = np.ones(2)", "self.x[n]", "i16"),
    ("", "x: tuple[float, u8] = (1, 2)", "self.x[-1]", "u8"),
    ("", "x: dict[str, u8] = {'a': 200}", "self.x['a']", "u8"),
    ("", "x: list[list[u8]] = [[200]]", "self.x[0][n]", "u8"),
    ("", "x: Array[u8] = [[200]]", "self.x[0][0]", "u8"),
    ("", "x: Iterable[u8] = [1]", "self.x[n]", "u8"),
    ("", "x: Collection[u8] | None = [1]", "self.x[0]", "u8"),
    ("", "x: [u8] = [1]", "self.x[n]", "u8"),
    ("", "x: Sequence[u8] = range(4)", "self.x[1]", "u8"),
    ("class D(TypedDict):\n a: NotRequired[u8]", "x: D = {'a': 1}", "self.x['a']", "u8"),
    ("class P(NamedTuple):\n a: u8", "x = P(1)", "self.x[0]", "u8"),
    ("", "def __init__(self, x: u8 = 0): self.x = x\ndef step(self): self.x += 1", "self.x", "u8"),
    ("", "def __init__(self, x: float = 0): self.y, self.x = 1, x", "self.x", "f32"),
    ("", "def __init__(self):\n x: u8 = 0\n self.x = x", "self.x", "u8"),
    ("", "def __init__(self, x: u8 = 0): self.x: i16 = x", "self.x", "i16"),
    ("", "def __init__(self): self.p = 0\np = property()\n@p.setter\ndef p(self, v): self.x: u8 = v", "self.x", "u8"),
    ("", "@functools.cached_property\ndef x(self) -> u8: return 3", "self.x", "u8"),
    ("def wrap(f): return lambda self: f(self)", "@wrap\ndef __init__(self): self.x: u8 = 0", "self.x", "u8"),
    (GENERIC + "class Bytes(Box[u8]): ...", "box = Bytes()", "self.box.x", "u8"),
    (GENERIC, "box = Box[u8]()", "self.box.x", "u8"),
    (GENERIC, "box: Box[u8] = Box()", "self.box.x", "u8"),
    ("class Box[T: u8]:\n x: T = 1", "box = Box()", "self.box.x", "u8"),
    ("X: Final[f32] = 2", "", "X", "f32"),
    ("X: Array[i16] = [1, 2]", "", "X[n]", "i16"),
    (U8_GLOBAL, "def __init__(self): self.x = X", "self.x", "u8"),
    ("def make(x: u8):\n def get() -> u8: return x + x\n return get\nget = make(1)", "", "get()", "u8"),
    ("def get(table: Sequence[int]) -> u8: return table[0] + u8(0)", "x: list[u8] = [1]", "get(self.x)", "u8"),
    ("class S: ...", "def __init__(self):\n self.s = S()\n self.s.x: u8 = u8(0)", "self.s.x", "u8"),
]
UNDECLARED = [
    ("X: int = 3", "", "X + u8(1)", "u8"),
    ("", "x: dict[str, int] = {'a': 3}", "self.x['a'] + u8(1)", "u8"),
    ("", "x: list[int] = [2**40]", "self.x[n]", "i64"),
    ("", "x: Sequence[int] = b'ab'", "self.x[n]", "u8"),
    ("", "def __init__(self, x: int = u8(1)): self.x = x\ndef step(self): self.x += 1", "self.x", "u8"),
    ("", "def __init__(self, x: float = 0.5):\n x = round(x * 100)\n self.x = x", "self.x", "i32"),
    ("", "def __init__(self, x: SupportsFloat = 0.5): self.x = x", "self.x", "f32"),
    ("from numpy.typing import ArrayLike", "def __init__(self, x: ArrayLike = (1, 2)): self.x = x", "self.x[n]", "i32"),
    (GENERIC, "box = Box()", "self.box.x", "i32"),
    ("", "", "math.pi * np.e", "f32"),
]
# The last two columns are text on the reported line, and the message.
REJECTED = [
    ("", "x: int = 0.5", "self.x", "x: int", "the value is a float. Declare float"),
    ("", "x: list[int] = [1.5, 2]", "self.x[n]", "x: list", "the value is a float. Declare float"),
    ("", "def __init__(self, x: int = 0.5): self.x = x", "self.x", "x: int", "the value is a float"),
    ("", "def __init__(self, x: sdk.u88 = 0): self.x = x", "self.x", "u88", "cannot be evaluated"),
    ("X: sdk.u88 = 200", "", "X", "u88", "cannot be evaluated"),
    ("X: u8 = [1]", "", "X[0]", "X: u8", r"Write sdk.Array\[T\]"),
    ("", "x: dict[str, sdk.u88] = {'a': 1}", "self.x['a']", "u88", "cannot be evaluated"),
    ("class S: ...", "def __init__(self):\n self.s = S()\n self.s.x: u8 = 0", "self.s.x", "x: u8", "Annotate x in"),
    ("", "__x: u8 = 0", "self.__x", "abs(", "Rename it to _x"),
    ("", "x = np.ones(2, int)\ny: Array[u8] = x", "i64(self.x[0]) + i64(self.y[0])", "abs(", "is the same array as"),
]


def infer_type(load_source, prelude, body, expression):
    source = f"{prelude}\nclass F:\n{textwrap.indent(body, ' ')}\n def run(self, n: size):\n  abs({expression})"
    return str(Program([load_source(source)["F"]().run]).entries[0].body[0].value.type)


@pytest.mark.parametrize(("prelude", "body", "expression", "expected"), DECLARED + UNDECLARED)
def test_a_number_has_the_type_that_its_annotation_declares(load_source, prelude, body, expression, expected):
    assert infer_type(load_source, prelude, body, expression) == expected


@pytest.mark.parametrize(("prelude", "body", "expression", "line_text", "message"), REJECTED)
def test_an_annotation_that_cannot_apply_is_rejected(load_source, prelude, body, expression, line_text, message):
    with pytest.raises(InputError, match=message) as error:
        infer_type(load_source, prelude, body, expression)
    assert line_text in str(error.value).splitlines()[-1]


@pytest.mark.parametrize(
    ("statement", "expression"), [("from {} import X as Y", "Y"), ("from {} import *", "X"), ("import {} as m", "m.X")]
)
def test_an_imported_global_has_its_declared_type(load_source, statement, expression):
    module_name = load_source(U8_GLOBAL)["__name__"]
    assert infer_type(load_source, statement.format(module_name), "", expression) == "u8"


def test_a_table_of_integers_that_is_declared_float_does_not_wrap(load_source):
    source = "class F:\n x: list[float] = [100000]\n def run(self, n: size) -> f32: return self.x[n] * self.x[n]"
    assert CompiledKernel(load_source(source)["F"]().run)(0) == 1e10


def test_equal_tuples_keep_their_declared_types_as_arguments(load_source):
    source = """
        def double(table) -> i32: return i32(table[0] + table[0])
        class F:
            narrow: tuple[u8, ...] = (200,)
            wide: tuple[u16, ...] = narrow
            def run(self) -> i32: return 1000 * double(self.narrow) + double(self.wide)
    """
    assert CompiledKernel(load_source(source)["F"]().run)() == 1000 * (400 % 256) + 400
