"""Any text as LaTeX that compiles without further packages."""

import itertools
import re
import unicodedata

from dynopt_jax.analysis.plots.labels import one_line

FONT = r"\reportfont"
FONT_ADVICE = f"""\
% Some labels are in a script that needs a font of its own; without one they show as code points.
% Compile with LuaLaTeX, and name a font that has the script in the preamble, for example:
% \\font{FONT}="WenQuanYi Micro Hei" at 9pt
"""


def _macros(characters: str, names: str, form: str) -> dict[str, str]:
    return {character: form % name for character, name in zip(characters, names.split(), strict=True)}


_GREEK = _macros(
    "αβγδεϵζηθϑικλμνξπϖρϱσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ",
    "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu nu xi pi varpi "
    "rho varrho sigma varsigma tau upsilon varphi phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    r"$\%s$",
) | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001 - TeX sets these as Latin
_MATHS = _macros(
    "±∓×÷·⋅∘•≤≥⩽⩾≠≈≃∼≡∝≪≫∞∂∇∆∑∏∫√∈∉⊂⊃⊆⊇∪∩∅∀∃¬∧∨⊕⊗⊥‖→←↔↑↓⇒⇐⇔⟨⟩ℓ∗⋆",  # noqa: RUF001
    "pm mp times div cdot cdot circ bullet leq geq leq geq neq approx simeq sim equiv propto ll gg infty "
    "partial nabla Delta sum prod int surd in notin subset supset subseteq supseteq cup cap emptyset forall "
    "exists neg wedge vee oplus otimes perp Vert rightarrow leftarrow leftrightarrow uparrow downarrow "
    "Rightarrow Leftarrow Leftrightarrow langle rangle ell ast star",
    r"$\%s$",
) | {"\N{MINUS SIGN}": "$-$", "°": r"$^\circ$", "\N{PRIME}": "$'$", "\N{FRACTION SLASH}": "/"}
_TEXT = _macros(
    "\\~^<>|†‡§¶ßæÆœŒøØłŁı–—‘’“”…¡¿©®™€£",  # noqa: RUF001
    "textbackslash textasciitilde textasciicircum textless textgreater textbar dag ddag S P "
    "ss ae AE oe OE o O l L i textendash textemdash textquoteleft textquoteright textquotedblleft "
    "textquotedblright dots textexclamdown textquestiondown copyright textregistered texttrademark "
    "texteuro pounds",
    r"\%s{}",
) | _macros(
    "ðÐþÞđĐ«»„",  # LaTeX's default encoding lacks these
    "dh DH th TH dj DJ guillemotleft guillemotright quotedblbase",
    r"\UseTextSymbol{T1}{\%s}",
)
_SPELLINGS = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "[": "{[}",  # after the end of a row, LaTeX would take these two for arguments
    "*": "{*}",
    "\N{HYPHEN}": "-",
    **_GREEK,
    **_MATHS,
    **_TEXT,
}
_ACCENTS = _macros(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
    "` ' ^ ~ = u . \" r H v d textcommabelow c",
    r"\%s",
) | {"\N{COMBINING OGONEK}": r"\UseTextAccent{T1}{\k}"}
_SHIFTS = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}


def _spelling(character: str) -> str | None:
    """None for a character that TeX's own fonts lack."""
    if character in _SPELLINGS or character.isascii():
        return _SPELLINGS.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isascii() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"{_ACCENTS[mark]}{{{base}}}"
        return base
    plain = unicodedata.normalize("NFKC", character)  # such as the micro sign, or a raised 2
    parts = [_spelling(part) for part in plain] if plain != character else [None]
    if None in parts:
        return None
    return _SHIFTS.get(unicodedata.decomposition(character).partition(" ")[0], "%s") % "".join(
        part or "" for part in parts
    )


def _other_script(text: str) -> str:
    """It tests for the font in place, so that a table still compiles when it is copied on its own."""
    codes = " ".join(f"U+{ord(character):04X}" for character in text)
    return rf"{{\ifdefined{FONT}{FONT} {text}\else[{codes}]\fi}}"


def escape_latex(text: str) -> str:
    characters = unicodedata.normalize("NFC", one_line(text))
    parts = [
        _other_script("".join(run)) if other else "".join(_spelling(character) or "" for character in run)
        for other, run in itertools.groupby(characters, lambda character: _spelling(character) is None)
    ]
    return re.sub("-(?=-)", "-{}", "".join(parts))
