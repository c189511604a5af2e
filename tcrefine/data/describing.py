"""A plan in words, with the flag that overrules each choice."""

from tcrefine.data.inventory import Inventory
from tcrefine.data.plan import Plan
from tcrefine.geometry.enclosure import members
from tcrefine.networks.hub import short_names


def _counts(plan: Plan) -> str:
    splits = plan.data.splits
    counts = ", ".join(f"{len(pairs)} {name}" for name, pairs in splits.items() if pairs)
    used = len(splits["train"]) + len(splits.get("val", ()))
    return (
        f"{counts} ({'volumes' if plan.scans else 'images'}); {used} labels in all train and tune"
    )


def _held_out(data: Inventory) -> str:
    subjects = len({data.subjects[pair] for pair in data.held_out})
    where = f"{len(data.folds)} fold(s) of train" if data.folds else "val"
    return f"{len(data.held_out)} of {subjects} subject(s), in {where}" if subjects else "nothing"


def _shapes(plan: Plan) -> str:
    names = plan.data.class_names or plan.data.shown_labels or ["the object"]
    nested, connected, solid = plan.shapes

    def region(label: int) -> str:
        return "+".join(str(names[n - 1]) for n in members(label, nested))

    parts = [f"{region(n)} within {names[outer - 1]}" for outer in nested for n in nested[outer]]
    one = "one component in 3D" if plan.scans else "one component"
    for what, labels in ((one, connected), ("no holes", solid)):
        parts += [f"{what}: {', '.join(map(region, labels))}"] if labels else []
    return "; ".join(parts) or "any"


def _network(plan: Plan) -> str:
    if plan.start:
        return "the one given, " + ("frozen" if plan.start.frozen else "fine-tuned")
    if plan.preparation.depth:
        return "a 3D U-Net, from random weights"
    weights = "from ImageNet weights" if plan.pretrained else "from random weights"
    return f"DeepLabv3+ on {short_names(plan.encoder)}, {'frozen' if plan.is_frozen else weights}"


def _intensities(plan: Plan) -> str:
    spans = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in plan.preparation.span[:3])
    return {
        "display": "each scan's own range" if plan.scans else "as displayed",
        "own": "each file's own range",
        "fixed": f"fixed, {spans}",
    }[plan.preparation.intensities]


def _scale(plan: Plan) -> str:
    prepared = plan.preparation
    held = f"tiles of {plan.style.tile} px" if plan.style.tile else "the whole image"
    held += f" of {prepared.spacing:.3g} mm" if prepared.spacing else ""
    deep = f", and {prepared.depth} deep" if prepared.depth else ""
    return f"{held}, seen at {plan.size} px{deep}"


def described(plan: Plan) -> str:
    data, prepared = plan.data, plan.preparation
    classes = ", ".join(map(str, data.class_names or data.shown_labels)) or "one object"
    axes = (
        "all three"
        if prepared.depth or prepared.three_planes
        else "slices, with any near neighbours"
    )
    rows = [
        ("data", _counts(plan), "--labels"),
        ("held out", _held_out(data), "--groups"),
        (
            "classes",
            "instances" if data.instances else f"background and {classes}",
            "--binary, --instances",
        ),
        ("shapes", _shapes(plan), "--nested, --any-shape"),
        ("network", _network(plan), "--encoder, --from"),
        ("axes", axes if plan.scans else "", "--encoder"),
        ("channels", f"all {prepared.channels}" if prepared.channels else "as three colours", ""),
        ("values", _intensities(plan), "--intensities"),
        ("scale", _scale(plan), "--tile, --size"),
        (
            "views",
            "mirrored too" if plan.style.mirror else "never mirrored",
            "--mirror, --no-mirror",
        ),
        ("training", f"{plan.steps} steps of {plan.batch_size}", "--steps"),
        *(("note", note, "") for note in data.notes),
    ]
    lines = (f"  {name:9}{text}" + (flags and f"  [{flags}]") for name, text, flags in rows if text)
    return "\n".join(["Plan", *lines])
