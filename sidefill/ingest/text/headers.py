"""The meanings of common column headers, in English, German, Spanish and French."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

type Meaning = Literal[
    "subject", "site", "season", "time", "trait", "item", "treatment", "replicate", "block",
    "subblock", "batch", "position", "plot", "timestamp", "comment", "covariate", "value",
]  # fmt: skip
type NounClass = Literal["unit", "subsample", "cluster", "animal", "individual"]
GROUP_MEANINGS = ("replicate", "batch", "block", "subblock")  # usually coarsest first
REPLICATE_MEANINGS = ("replicate", "block", "subblock")
TIME_MEANINGS = ("season", "time")
UNNAMED_HEADERS = ("", "Unnamed: 0")

_MAX_HEADER_LENGTH = 80
_INDIVIDUALS = (
    "patient|pat|pid|mrn|u?subj|subject|participant|respondent|student|animal|"
    "volunteer|proband|tier|sujeto|sujet"
)
_NAMES: dict[Meaning, str] = {
    "subject": "gen|geno|genotype|entry|variety|varietie|var|cultivar|cv|line|hybrid|clone|"
    "accession|germplasm|designation|gid|seedname|sorte|variedad|variete|genotipo|genotyp|"
    f"user|customer|{_INDIVIDUALS}",
    "site": "(trial|test)?(site|loc|location)|locality|env|environment|station|farm|trial|place|"
    "region|county|field|study|exp|expt|experiment|nursery|(site|loc|location)(year|yr)|"
    "trialinstance|(stand)?ort|umwelt|localidad|ambiente|lieu",
    "season": "(harvest|crop|trial|growing|study)?(year|yr|season)|(ernte)?jahr|ano|annee",
    "time": "a?visit|time|timepoint|day|week|month|wave|period|session|occasion|cut|harvest|"
    "woche|monat|schnitt|semana|corte|periodo|jour|semaine|mois|coupe|periode|"
    "(visit|study)(day|week|month|period)|(visit|sample|sampling|obs|sowing|planting|harvest)?date",
    "trait": "trait|variable|measure|param|parameter|analyte|phenotype|characteristic",
    "item": "item|movie|film|product|question",
    "treatment": r"(treatment|trt|treat)\d?|factor[a-f]|management|behandlung|variante|"
    "tratamiento|traitement|modalite|n?(dose|dosage|dosis)|"
    "(n|seed|seeding|sowing|application|fert|fertili[sz]er)rate|saatstarke",
    "replicate": "rep|repl|replicate|replication|repetition|wdh|wiederholung|repeticion",
    "block": "block|blk|bloc|bloque",
    "subblock": "(i|inc|incomplete|sub|teil)(block|blk)|(main|whole)plot",
    "batch": "batch|plate",
    "position": "(field|plot)?(row|col|column|range|pass|bed)(pos)?|[xy](coord|pos)|"
    "reihe|spalte|fila|columna",
    "plot": "(sub|field)?plot|barcode|(obs|observation|experimental)unit|parzelle|parcela|parcelle",
    "timestamp": "timestamp",
    "comment": ".*(remark|note|comment)|bemerkung(en)?",
    "covariate": "age|sex|gender|effort",
    "value": "value|(grain)?yield|rating|score|count|response|result",
}
_ID_SUFFIX = "(id|dbid|no|nr|num|number|name|code)"
_PATTERNS = {meaning: re.compile(f"({names})s?{_ID_SUFFIX}?") for meaning, names in _NAMES.items()}
_ID_HEADER = re.compile(r"(?i:|id|.*[ _.-]id|unnamed: 0|index|row\.?names?)|.*[a-z]I[dD]|[A-Z]ID")
_ENTITY_HEADER = re.compile(
    r"(?i)(name|row|col|column|user|item|movie|product|gen|geno|genotype|entry|line|variety|"
    r"accession|sample|subject|patient|animal|plot|site|env|environment|drug|compound|target|gene|"
    r"species|hybrid|cultivar|clone|strain|loc|location|treatment|trt|taxa|taxon)"
    r"s?([ _.-]?(id|no|nr|number|name))?"
)
# A treatment only if it has few levels, since it could also be measured.
_INPUT_HEADER = re.compile(
    "(nitro|nitrogen|fert|fertili[sz]er|manure|irr|irrigation|tillage|spacing|density|sowing|diet|"
    "conc|concentration|ration|supplement|(fungi|herbi|insecti|pesti)cide|arm|stickstoff|dungung|bewasserung|"
    "bodenbearbeitung|aussaat|futter|nitrogeno|fertilizante|riego|labranza|siembra|densidad|dieta|"
    "azote|engrais|fumure|semis|densite|regime)(rate|level|type)?|(sowing|planting)date"
)
_UNITS = (
    "pen|cage|litter|tank|paddock|chamber|tray|pot|strip|bucht|kafig|wurf|becken|topf|corral|jaula|"
    "camada|tanque|maceta|parc|enclos|portee"
)
_ANIMALS = (
    "cow|calf|steer|heifer|pig|piglet|ewe|lamb|goat|horse|dog|rabbit|rat|mouse|chick|hen|bird|"
    "fish|kuh|vaca|vache"
)
# Most are singular, since `schools`, `cages` or `plants` is a count.
_NOUNS: dict[NounClass, str] = {
    "unit": _UNITS,  # A treatment is applied to it as a whole.
    "subsample": "plant|leaf|(sub)?sample|quadrat|core|pflanze|blatt|probe|planta|hoja|"
    "(sub)?muestra|plante|feuille|echantillon",
    # Its numbers are labels, and not amounts.
    "cluster": f"{_UNITS}|herd|flock|barn|stall|room|bench|sire|dam|family|school|clinic|hospital|"
    "ward|cent(er|re)|lab|village|district|household|cluster|team|observer|technician|operator|"
    "judge|machine|lot|batch|plate|block|site|farm|region|station|herde|(zip|post|postal)(code)?$",
    "animal": _ANIMALS,  # It heads either ids or counts.
    "individual": f"({_INDIVIDUALS})s?|{_ANIMALS}",  # Unlike a variety, it has no replicates.
}
_NOUN_PATTERNS = {name: re.compile(f"({nouns}){_ID_SUFFIX}?") for name, nouns in _NOUNS.items()}


def normalize_header(name: str) -> str:
    """Ignore case, accents, punctuation and a unit in brackets."""
    name = unicodedata.normalize("NFKD", name[:_MAX_HEADER_LENGTH])
    return re.sub(r"[(\[].*|[\W_]", "", name.casefold())


def split_camel_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


@lru_cache(4096)
def get_meaning(name: str) -> Meaning | None:
    key = normalize_header(name)
    return next((meaning for meaning, names in _PATTERNS.items() if names.fullmatch(key)), None)


def is_id_header(name: str) -> bool:
    """Match `id`, `SampleID` and an empty header."""
    return bool(_ID_HEADER.fullmatch(name))


def is_entity_header(name: str) -> bool:
    """Match an id header, or a noun such as `variety` whose values are ids."""
    return is_id_header(name) or bool(_ENTITY_HEADER.fullmatch(name))


def is_treatment_header(name: str) -> bool:
    """Match `treatment` or `dose`, and an input such as `nitrogen` or `diet`."""
    return get_meaning(name) == "treatment" or bool(_INPUT_HEADER.fullmatch(normalize_header(name)))


def is_header_of(noun_class: NounClass, name: str) -> bool:
    return bool(_NOUN_PATTERNS[noun_class].fullmatch(normalize_header(name)))
