"""Values of which PYTHIA would read a part and drop the rest: "0,3" is 0, "13 TeV" is 13 and "maybe" is off."""

import re

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
TRUE = r"(?i:on|true|yes|ok|1)"

_FLAG = rf"({TRUE}|(?i:off|false|no|0))"
_WHOLE = r"[-+]?\d+"


def _listed(item: str) -> str:
    # Without braces, PYTHIA stops at the first space.
    return rf"\{{\s*({item}(\s*,\s*{item})*)?\s*\}}|{item}(,{item})*"


_VALUES = {
    "Flag": (_FLAG, "on or off"),
    "Mode": (rf"{_WHOLE}(\.0*)?", "a whole number"),
    "Parm": (NUMBER, "a number with a decimal point"),
    "Word": (r"\{[^{}]*\}|\S*", "one word"),
    "FVec": (_listed(_FLAG), "on or off between commas, in braces"),
    "MVec": (_listed(_WHOLE), "whole numbers between commas, in braces"),
    "PVec": (_listed(NUMBER), "numbers between commas, in braces"),
    "WVec": (r"\{[^{}]*\}|[^\s{]+$", "words between commas, in braces"),
    "Ids": (rf"{_WHOLE}(\s+{_WHOLE})*", "particle numbers between spaces"),
    "Switch": (rf"{_FLAG}|[23]", "on, off, 2 or 3"),
    "Channel": (
        rf"({_FLAG}|[23])\s+{NUMBER}(\s+{_WHOLE}){{2,9}}",
        "onMode, the branching ratio, meMode and up to 8 products, between spaces",
    ),
}
_PROPERTIES = {
    r"m0|mwidth|mmin|mmax|tau0|rescalebr|bratio": "Parm",
    r"(spin|charge|col)type|memode": "Mode",
    r"isresonance|maydecay|taucalc|doexternaldecay|isvisible|doforcewidth|varwidth": "Flag",
    r"onmode": "Switch",
    r"(off|on|onpos|onneg)if(any|all|match)|products": "Ids",
    r"(add|one)channel": "Channel",
}
_SETTING = re.compile(r"\b\w+:[A-Za-z][\w:]*|\binclude\s*=")


def _second_setting(rest: str) -> str | None:
    found = _SETTING.search(re.split(r"#|//", rest)[0])
    return found and f"PYTHIA would skip {found[0]}. Put it on a line of its own, or start a comment with !."


def value_problem(kind: str, value: str) -> str | None:
    """What is wrong with the value of a setting of this kind. Words may follow a value as a comment.

    >>> value_problem("Parm", "91.2 GeV, the Z pole")
    >>> value_problem("Parm", "13 TeV")
    'PYTHIA would skip TeV. Write the number alone, in GeV and mm.'
    """
    pattern, expected = _VALUES[kind]
    if value == "DEFAULT":
        return None
    read = re.fullmatch(rf"(force\s*=?\s*)?({pattern})(?P<rest>#.*|\s+[^\s\d,.].*)?", value)
    if read is None:
        comma = " It has a decimal comma." if kind == "Parm" and re.search(r"\d,\d", value) else ""
        return (kind != "WVec" and _second_setting(value)) or f"the value must be {expected}.{comma}"
    rest = (read["rest"] or "").strip()
    if kind != "Word" and (unit := re.match(r"[(\[]?((?i:[tmk]ev)|[cµμun]m)[)\]]?$", rest)):
        return f"PYTHIA would skip {unit[1]}. Write the number alone, in GeV and mm."
    if re.match(r"[-+*/^x×]+\s*\.?\d|[eE][-+]?\d|[%{}]", rest) and not rest.startswith("//"):
        return f"PYTHIA would skip {rest}. Write one value, or start a comment with !."
    return _second_setting(rest)


def particle_problem(text: str) -> str | None:
    """What is wrong with a line of particle data, such as `23:onIfAny = 1 2`."""
    parts = re.fullmatch(r"\d+[\s:]+(?:\d+[\s:]+)?([A-Za-z]\w*)[\s:=]*(.*)", text)
    if parts is None:
        return None
    kind = next((kind for names, kind in _PROPERTIES.items() if re.fullmatch(names, parts[1].lower())), None)
    if kind != "Ids" and re.search(r"\d,\d", text):
        return "it has a decimal comma. Write numbers with a point."
    if parts[2] == "DEFAULT":
        return "particle data have no DEFAULT. Write the value, or remove the line."
    return value_problem(kind, parts[2]) if kind else _second_setting(parts[2])
