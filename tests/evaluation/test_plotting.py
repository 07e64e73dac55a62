from deepcord.evaluation.plotting import Curve, line_panels


def colours_of(*names):
    figure = line_panels({"panel": dict.fromkeys(names, Curve([0, 1], [1, 2]))}, "x", "y")
    return dict(zip(names, (line.get_color() for line in figure.axes[0].lines), strict=True))


def test_a_method_keeps_its_colour_in_any_company():
    few, many = colours_of("dj", "cord"), colours_of("mine", "cord", "deepcord", "yours", "dj")
    assert few.items() <= many.items()
    assert len(set(many.values())) == len(many)
