"""The text of a formula: lme4's random terms, and what R and patsy read differently."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._runtime import warn

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan")
_R_NAMES: dict[str, Any] = {
    **{name: getattr(np, name) for name in (*_FUNCTIONS, "floor", "sign", "pi")},
    "factor": patsy.builtins.C,
    "TRUE": True,
    "FALSE": False,
}
# For functions of R that are unknown here.
SPELLINGS = {
    "poly": "x + I(x**2) and so on, or bs(x, df=4) for a spline",
    "ns": "cr(x, df=4)",
    "s": "cr(x, df=4)",
    "offset": "the keyword offset= or exposure= of a GLM, in place of the term",
    "relevel": "C(x, Treatment('level'))",
    "ordered": "C(x, Poly)",
    "interaction": "C(a):C(b)",
    "ifelse": "np.where(test, yes, no)",
    "cut": "pd.cut(x, edges)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "ceiling": "np.ceil(x)",
    "mean": "center(x) for x - mean(x)",
    "sd": "standardize(x, ddof=1) for (x - mean(x)) / sd(x)",
    "c": "a list, such as [1, 2]",
    "cbind": "a + b",
    "Error": "(1 | g) for a random intercept",
    "T": "True",
    "F": "False",
}
_NOT_PYTHON = {
    r"%in%": "a:b for nesting, or x.isin([1, 2]) for membership",
    r"%%": "%",
    r"%/%": "//",
    r"&&": "&, as in I((a > 0) & (b > 0))",
    r"\|\|": "|, as in I((a > 0) | (b > 0))",
    r"!(?!=)": "~, as in I(~a)",
    r"\$": "the column's name alone",
    r"\bas\.(numeric|integer|double)\b": "x.astype(float)",
    r"\bis\.na\b": "x.isna()",
    r"\bcontr\.\w+": "Treatment, Sum, Helmert or Poly, as in C(x, Sum)",
}

# For expressions that fail to evaluate.
_ADVICE = {
    r"[&|]": "Put each comparison in parentheses: I((a > 0) & (b > 0)).",
    r"\blog\([^()]*,": "For another base, write log10(x), log2(x) or I(log(x) / log(base)).",
    r"(?<!\.)\b(max|min)\([^()]*,": "Write np.maximum(a, b) or np.minimum(a, b).",
}


class RandomTerm(NamedTuple):
    """lme4's ``(slopes | a)``, or ``(slopes | a:b)`` for the combinations of several columns."""

    columns: tuple[str, ...]
    re_formula: str | None  # None for an intercept alone

    @property
    def name(self) -> str:
        return ":".join(self.columns)


class Parts(NamedTuple):
    fixed: str
    random: list[RandomTerm]


def with_r_names(names: Mapping[str, Any], used: Iterable[str]) -> dict[str, Any]:
    """The ``used`` names that the caller has, or failing that, R has."""
    return {
        name: names[name] if name in names else _R_NAMES[name]
        for name in sorted(used)
        if name in names or name in _R_NAMES
    }


def _unquoted(text: str) -> str:
    """The text with whatever is quoted blanked out, at the same length."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def advice_on(code: str) -> str:
    return "".join(f" {text}" for key, text in _ADVICE.items() if re.search(key, _unquoted(code)))


def _outline(text: str) -> str:
    """The text with calls blanked out too, so that every operator left is the formula's."""
    shown: list[str] = []
    depth, last = 0, ""
    for char in _unquoted(text):
        if depth or char in "[{" or (char == "(" and re.match(r"\w", last)):
            depth += (char in "([{") - (char in ")]}")
            char = "_"
        shown.append(char)
        last = last if char.isspace() else char
    return re.sub(rf"(?<![\w.]){_NUMBER}", lambda match: "9" * len(match[0]), "".join(shown))


def _replace(text: str, pattern: str, new: Callable[[str], str]) -> str:
    """Replace a pattern wherever it is not quoted."""
    for match in reversed(list(re.finditer(pattern, _unquoted(text)))):
        text = text[: match.start()] + new(match[0]) + text[match.end() :]
    return text


def _split(text: str, separators: str) -> list[str]:
    """Cut before each separator that is outside all parentheses."""
    cuts, depth = [0], 0
    for i, char in enumerate(_outline(text)):
        depth += (char == "(") - (char == ")")
        if not depth and char in separators:
            cuts.append(i)
    return [text[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def _sides(text: Any) -> tuple[str, str]:
    if not isinstance(text, str):
        raise ValueError(f"formula must be a string such as 'y ~ x', not {type(text).__name__}.")
    left, *right = _split(text, "~")
    return (left, "".join(right)[1:]) if right else ("", left)


def _operands(text: str, operator: str) -> list[str]:
    return [part.removeprefix(operator).strip() for part in _split(text.strip(), operator)]


def _column_name(code: str, term: str) -> str:
    if re.search(r"[+*]|%in%", _outline(code)):
        raise ValueError(
            f"Cannot read the grouping factors in {term}. Write (1 | a/b) for b nested in a, or "
            "a term for each factor, as in (1 | a) + (1 | b)."
        )
    if inner := re.fullmatch(r"(?:C|factor|as\.factor)\((.*)\)", code):
        return _column_name(inner[1].strip(), term)
    if name := re.fullmatch(r"""`(.+)`|Q\(['"](.+)['"]\)|([\w.]+)""", code):
        return name[1] or name[2] or name[3]
    raise ValueError(
        f"The groups in {term} must be one column. Add a column for {code} to the data, or pass "
        "the values as groups=."
    )


def _random_terms(term: str) -> list[RandomTerm]:
    """What ``(slopes | groups)`` stands for: ``a/b`` is a term for ``a`` and one for ``a:b``."""
    if "||" in _outline(term):
        raise ValueError(
            f"{term} asks for uncorrelated random effects ('||'), which are not supported. "
            f"Write {term.replace('||', '|')}."
        )
    enclosed = term.startswith("(") and term.endswith(")")
    slopes, *groups = _split(term[1:-1], "|") if enclosed else [term]
    if len(groups) != 1 or not slopes.strip():
        raise ValueError(
            f"Cannot read {term!r}. Add random effects as a term of their own, as in "
            "y ~ x + (1 | g), and write a logical 'or' as I(a | b)."
        )
    re_formula = None if slopes.strip() == "1" else f"~ {slopes.strip()}"
    names, terms = [], []
    for level in _operands(groups[0][1:], "/"):
        names += [_column_name(code, term) for code in _operands(level, ":")]
        terms.append(RandomTerm(tuple(dict.fromkeys(names)), re_formula))
    return terms


def split_random(text: str) -> Parts:
    """Take lme4's random terms, such as ``(1 | g)`` or ``(x | a/b)``, out of a formula."""
    left, right = _sides(text)
    pieces = _split(right, "+-")
    written = [p.strip().removeprefix("+").strip() for p in pieces if "|" in _outline(p)]
    if not written:
        return Parts(text, [])
    terms = [term for each in written for term in _random_terms(each)]
    for i, term in enumerate(terms):
        if any(set(term.columns) == set(earlier.columns) for earlier in terms[:i]):
            raise ValueError(
                f"Two random terms for {term.name!r} ask for uncorrelated random effects, which "
                f"are not supported. Write one term for it, as in (1 + x | {term.name})."
            )
    fixed = "".join(piece for piece in pieces if "|" not in _outline(piece))
    fixed = fixed.strip().removeprefix("+").strip()
    return Parts(f"{left.strip()} ~ {fixed or 1}", terms)


def has_response(text: str) -> bool:
    return bool(_sides(text)[0].strip())


def misread_by_patsy(text: str) -> str:
    """What patsy alone makes of R's syntax, in words, or nothing."""
    if re.search(r"\(\s*9+\s*\|", _outline(text)):
        return "'|' as a bitwise 'or'"
    if re.search(rf"\^\s*{_NUMBER}", _unquoted(text)):
        return "'^' as a bitwise exclusive 'or'"
    return ""


def _in_python(text: str, columns: list[Any]) -> str:
    """Spell names and powers as Python does."""
    for pattern, spelling in _NOT_PYTHON.items():
        if found := re.search(pattern, _unquoted(text)):
            raise ValueError(f"The formula uses R's {found[0]!r}. Write {spelling}.")
    text = _replace(text, r"\bas\.factor\b", lambda _: "factor")
    text = _replace(
        text, r"[\w.]*\.[\w.]*", lambda name: f"Q({name!r})" if name in columns else name
    )
    text = _replace(text, rf"\^(?=\s*-?\s*({_NUMBER}|\([-+*/\d.\s]+\)))", lambda _: "**")
    text = _replace(text, rf"(?<![\w.]){_NUMBER}\s*\^", lambda base: base[:-1] + "**")
    if "^" in _unquoted(text):
        raise ValueError(
            f"'^' is ambiguous in {text.strip()!r}. Write I(a**b) for a power, or I(a != b) for "
            "an exclusive 'or'."
        )
    return _QUOTED.sub(lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], text)


def _responses(left: str) -> str:
    """The left side, on which patsy would read arithmetic as operations on terms."""
    left = left.strip()
    if left.startswith("cbind(") and set(_outline(left)) == {"_", *"cbind"}:
        parts = [part.removeprefix(",").strip() for part in _split(left[6:-1], ",")]
        return " + ".join(f"I({p})" if re.search(r"[-+*/]", _outline(p)) else p for p in parts)
    parts = [part.strip("() ") for part in _outline(left).split("+")]
    if re.search(r"[-*/:]", _outline(left)) or any(set(part) == {"9"} for part in parts):
        raise ValueError(
            f"Arithmetic on the left of '~' needs I(...): write I({left}). Without it, '+' lists "
            "several responses."
        )
    return left


def _described(text: str) -> patsy.ModelDesc:
    try:
        return patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the formula: {error}\nArithmetic needs I(...), as in I(2 * x) or "
            "I(1 / x), and an unusual name needs Q('...')."
        ) from None


def _check_powers(right: str) -> None:
    """Refuse ``x**2`` outside ``I(...)``, which patsy would silently read as ``x``."""
    outline = _outline(right)
    for match in re.finditer(r"\*\*\s*(-?9+|\([^()]*\)|\w+)", outline):
        start, depth = match.start(), 0
        while start and (depth or outline[start - 1] not in "+-*/:("):
            start -= 1
            depth += (outline[start] == ")") - (outline[start] == "(")
        base = right[start : match.start()]
        if sum(bool(term.factors) for term in _described(base).rhs_termlist) < 2:
            power = right[start : match.end()].strip()
            raise ValueError(
                f"In a formula, {power} crosses terms and is no power. Write I({power})."
            )


def _check_removals(right: str) -> None:
    pieces = _split(right, "+-")
    for i, piece in enumerate(pieces):
        if piece.startswith("-") and set(_outline(piece)) - set("-9 "):
            before, after = (
                _described("1 + " + ("".join(pieces[:j]).strip() or "1")) for j in (i, i + 1)
            )
            if before.rhs_termlist == after.rhs_termlist:
                warn(
                    f"{piece.strip()!r} has no effect: in a formula, '-' removes a term. Write a "
                    "difference as I(a - b).",
                    ValueWarning,
                )


def parse(text: str, columns: list[Any]) -> patsy.ModelDesc:
    """The fixed terms of a formula, for data with these columns."""
    left, right = (_in_python(side, columns) for side in _sides(split_random(text).fixed))
    if re.search(r"(?<![\w.)])\.(?![\w.])", _outline(right)):
        others = [str(name) for name in columns if str(name) not in re.findall(r"[\w.]+", left)]
        listed = " + ".join(name if name.isidentifier() else f"Q({name!r})" for name in others[:20])
        raise ValueError(f"The formula uses R's '.'. Write out the columns that you mean: {listed}")
    _check_powers(right)
    description = _described(f"{_responses(left)} ~ {right}")
    _check_removals(right)
    return description
