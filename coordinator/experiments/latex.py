"""Spells a user's label so that pdfLaTeX, with no package, prints it as text."""

import unicodedata
from html.entities import codepoint2name

_SPELLINGS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPELLINGS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "-": "{-}"}
_SPELLINGS |= {mark: f"\\{mark}" for mark in "&%$#_{}"}
_SPELLINGS |= {mark: f"{{{mark}}}" for mark in "[]*`'"}
_SPELLINGS |= {"−": "$-$", "′": "$'$", "″": "$''$", "⁄": "/", "∕": "/"}
_SPELLINGS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
# For these, HTML's names are TeX's too.
_SYMBOLS = {
    mark: codepoint2name[ord(mark)] for mark in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠∇∑∏∫≡∼∩∪⊕⊗⊥∀"
}
_SYMBOLS |= {"ϵ": "epsilon", "ϕ": "phi", "ϑ": "vartheta", "ϱ": "varrho", "ς": "varsigma"}
_SYMBOLS |= {"≈": "approx", "∞": "infty", "√": "surd", "∆": "Delta", "ℓ": "ell", "∂": "partial"}
_SYMBOLS |= {"∈": "in", "∉": "notin", "⊂": "subset", "⊆": "subseteq", "∅": "emptyset"}
_SYMBOLS |= {"≪": "ll", "≫": "gg", "≃": "simeq", "∝": "propto", "∓": "mp", "∃": "exists"}
_SYMBOLS |= {"⋅": "cdot", "∙": "cdot", "∗": "ast", "∘": "circ", "⋆": "star", "∠": "angle"}
_SYMBOLS |= {"↔": "leftrightarrow", "⇒": "Rightarrow", "⇔": "Leftrightarrow", "‖": "Vert"}
_SYMBOLS |= {"∧": "wedge", "∨": "vee", "⩽": "le", "⩾": "ge"}
_SPELLINGS |= {mark: f"$\\{name}$" for mark, name in _SYMBOLS.items()}
# LaTeX has these only in its T1 font encoding.
_SPELLINGS |= {
    mark: rf"{{\fontencoding{{T1}}\selectfont {mark}}}" for mark in '"«»‹›‚„ÐðÞþĄąĘęĮįŲųĐđŊŋ'
}
_LAST_LATIN = "ž"
_LATIN_THAT_LATEX_LACKS = "ĦħĸĿŀŉŦŧ"
_OTHERS_THAT_LATEX_HAS = "–—‘’“”†‡•…‰€™←↑→↓ȘșȚț"


def as_latex(text: str) -> str:
    return "".join(map(_spelled, unicodedata.normalize("NFC", text)))


def _spelled(mark: str) -> str:
    if mark in _SPELLINGS:
        return _SPELLINGS[mark]
    if mark.isspace():
        return " "
    if not mark.isprintable():
        return ""
    kind, _, _ = unicodedata.decomposition(mark).partition(" ")
    plain = unicodedata.normalize("NFKC", mark)
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind[1:-1]}script{{{as_latex(plain)}}}"
    is_latin = mark <= _LAST_LATIN and mark not in _LATIN_THAT_LATEX_LACKS
    if is_latin or mark in _OTHERS_THAT_LATEX_HAS:
        return mark
    if plain != mark:
        return as_latex(plain)
    # XeLaTeX and LuaLaTeX take any script. pdfLaTeX would stop, so it shows the code point.
    return rf"\ifdefined\Umathcode {mark}\else{{[}}U+{ord(mark):04X}{{]}}\fi{{}}"
