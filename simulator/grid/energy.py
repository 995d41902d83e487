"""What drives a generator, from the words that a file has for it."""

import re

from simulator.grid.model import Energy

# Whole words, then parts of words. SimBench's lv_RES is the solar of a whole village.
_PATTERNS: dict[Energy, str] = {
    "solar": r"\b(pv[as]?|sun|lv res)\b|solar|photovolt|rooftop",
    "wind": r"\b(wp|wt|wtg|wka|wea|wec|dfig)\b|\bwind(?!ing)",
    "fuel": r"\b(chp|bhkw|kwk|bm|ror|oil|gas|ng|dfo|rfo|wood|coal|ccgt|fuel|fc|waste|steam)\b"
    r"|bio|hydro|river|water|wasser|diesel|lignite|nuclear|geotherm|thermal|engine|genset",
}


def energy_of(*descriptions: str | None) -> Energy | None:
    """By the first description that says it. `fuel` stands for all but sun and wind."""
    for description in filter(None, descriptions):
        words = re.sub(r"[\W\d_]+", " ", description[:200].lower())
        for energy, pattern in _PATTERNS.items():
            if re.search(pattern, words):
                return energy
    return None
