import pytest

from tcrefine.ablation.summary import strongest_control, verdict


def rows_of(files=10, **scores):
    """Dice and boundary F for each method. The curve's vary from file to file, by ±0.02."""
    scores = {"plain": (0.5, 0.5), "plain_tidied": (0.5, 0.5), **scores}
    return [
        {"method": m, "seed": 0, "name": str(n), "dice": dice + e, "boundary_f": f + e}
        for m, (dice, f) in scores.items()
        for n in range(files)
        for e in [(m == "curve") * 0.02 * (-1) ** n]
    ]


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ((0.5, 0.6), "The curve helps"),
        ((0.4, 0.5), "The curve does harm"),
        ((0.501, 0.5), "The curve makes no clear"),
        ((0.6, 0.4), "The curve gains in one measure and loses"),
    ],
)
def test_the_verdict_follows_the_intervals(curve, words):
    assert verdict(rows_of(curve=curve), 50).startswith(words)


def test_a_gain_that_the_watershed_has_too_is_credited_to_the_score():
    said = verdict(
        rows_of(matched_tidied=(0.51, 0.51), watershed=(0.52, 0.6), curve=(0.52, 0.6)), 50
    )
    assert said.startswith("The curve makes no clear difference")
    assert "the whole method changes Dice by +2.0 points (clear) and boundary F by +10.0" in said
    assert "Most of the gain comes from the learned score" in said
    assert "added layers +2.0, the learned score +10.0, the geodesic search +0.0" in said.replace(
        "-0.0", "+0.0"
    )


def test_a_clean_up_that_does_harm_is_not_the_control_and_a_rival_is_named():
    rows = rows_of(plain_tidied=(0.3, 0.3), plain_crf=(0.3, 0.65), curve=(0.5, 0.5))
    assert strongest_control(rows) == "plain"
    assert "DenseCRF is clearly better in boundary F" in verdict(rows, 50)


def test_it_says_what_it_rests_on():
    said = verdict(rows_of(files=1, curve=(0.9, 0.9)), 3)
    assert said.startswith("One file cannot tell")
    assert "noise" not in said
    assert "1 seed and 1 file" in said
    assert "With 3 files to tune on" in said
    assert "to tune on" not in verdict(rows_of(curve=(0.9, 0.9)), 50)
