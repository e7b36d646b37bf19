"""What was written against a release, or stored with it, keeps working. `stored/` has a file of each format."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import torch
import typer

import tntf_torch
from tntf_torch import TNTF, LearnedTNTF, LinearOperator
from tntf_torch._cli.main import app

from helpers import BOX, needs_torch, python
from released_calls import CALLS, run_call

STORED = Path(__file__).with_name("stored")
INTERFACES = {version: json.loads((STORED / f"interface-{version}.json").read_text()) for version in (1, 3)}
NEAR = {"atol": 1e-4, "rtol": 1e-4}


def released(kind):
    return [(version, name) for version, interface in INTERFACES.items() for name in interface[kind]]


@pytest.mark.parametrize(("version", "name"), released("calls"))
def test_public_calls_keep_their_arguments(version, name):
    parameters = inspect.signature(reduce(getattr, name.split("."), tntf_torch)).parameters.values()
    now = {p.name: [p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters}
    then = {name: rest for name, *rest in INTERFACES[version]["calls"][name]}
    positional = [name for name, (kind, _) in then.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    # An argument that was required may have gained a default.
    assert {name: [now[name][0], default and now[name][1]] for name, (_, default) in then.items()} == then
    assert [name for name, (_, default) in now.items() if name not in then and default is None] == []


@pytest.mark.parametrize(("version", "name"), released("commands"))
def test_commands_keep_their_flags_and_defaults(version, name):
    options = typer.main.get_command(app).commands[name].params
    now = {flag: str(option.default) for option in options for flag in (*option.opts, *option.secondary_opts)}
    assert INTERFACES[version]["commands"][name].items() <= now.items()


@pytest.mark.parametrize("layer", ["TNTF", "LearnedTNTF"])
def test_importing_either_layer_registers_every_operator(layer):
    names = [schema.removeprefix("tntf::").split("(")[0] for schema in INTERFACES[3]["operators"]]
    program = f"import torch, tntf_torch; tntf_torch.{layer}; "
    program += f"[print(getattr(torch.ops.tntf, name).default._schema) for name in {names}]"
    assert python("-c", program).stdout.splitlines() == INTERFACES[3]["operators"]


@pytest.mark.parametrize("name", CALLS)
def test_calls_give_the_values_and_gradients_that_they_gave(name):
    expected = torch.load(STORED / "calls-3.pt", weights_only=True)[name]
    torch.testing.assert_close(run_call(name, STORED / "weights-3.npz"), expected, atol=1e-5, rtol=1e-5)


def test_state_dicts_and_weights_files():
    z, classical, learned, from_file = torch.load(STORED / "results-1.pt", weights_only=True)
    layers = {"classical": TNTF(), "learned": LearnedTNTF(stages=2, width=4)}
    for (name, layer), expected in zip(layers.items(), (classical, learned), strict=True):
        layer.load_state_dict(torch.load(STORED / f"{name}-state-1.pt", weights_only=True))
        torch.testing.assert_close(layer(z, 0.05), expected, atol=1e-4, rtol=0)
    layer = LearnedTNTF.pretrained(weights=STORED / "weights-1.npz")
    torch.testing.assert_close(layer(z, 0.05), from_file, atol=1e-4, rtol=0)


def test_the_joint_designs_state_dict_and_weights_file():
    z, *expected = torch.load(STORED / "results-2.pt", weights_only=True)
    loaded = LearnedTNTF(stages=2, width=4, design="joint")
    loaded.load_state_dict(torch.load(STORED / "learned-state-2.pt", weights_only=True))
    for layer in (loaded, LearnedTNTF.pretrained(weights=STORED / "weights-2.npz")):
        torch.testing.assert_close([layer(z, 0.05), layer(z, 0.05, kernel=BOX)], expected, **NEAR)


def test_the_state_dict_and_weights_file_with_an_enlarger():
    z, expected = torch.load(STORED / "results-3.pt", weights_only=True)
    loaded = LearnedTNTF(stages=2, width=4, design="joint", enlarger=True)
    loaded.load_state_dict(torch.load(STORED / "learned-state-3.pt", weights_only=True))
    for layer in (loaded, LearnedTNTF.pretrained(weights=STORED / "weights-3.npz")):
        torch.testing.assert_close(layer(z, 0.05, operator=LinearOperator.downsampling(2)), expected, **NEAR)


@pytest.mark.parametrize("version", [1, 3])
def test_an_earlier_shipped_network_loads_into_todays(version):
    z, expected = torch.load(STORED / f"shipped-results-{version}.pt", weights_only=True)
    earlier = LearnedTNTF.pretrained(BOX, weights=STORED / f"shipped-weights-{version}.npz")
    state = {f"0.{name}": value for name, value in earlier.state_dict().items()}
    state["0.format_version"] = torch.tensor(version)
    (model := torch.nn.Sequential(LearnedTNTF.pretrained())).load_state_dict(state)
    torch.testing.assert_close(model[0](z, 0.02), expected, **NEAR)
    assert not any(parameter.requires_grad for parameter in model.parameters())


def test_todays_shipped_state_loads_into_a_plain_layer():
    z, shipped, layer = torch.rand(1, 3, 9, 9), LearnedTNTF.pretrained(), LearnedTNTF()
    with pytest.warns(UserWarning, match="make its optimiser after loading"):
        layer.load_state_dict(shipped.state_dict())
    torch.testing.assert_close(layer(z, 0.05), shipped(z, 0.05), **NEAR)


def test_layers_and_solutions_pickled_whole():
    stored = torch.load(STORED / "pickled-layers-1.pt", weights_only=False)
    z, layers = stored["z"], stored["layers"]
    results = {name: layer(z) for name, layer in layers.items()}
    results["transform"] = results["transform"].high[1][:, :, 0]
    torch.testing.assert_close(results, stored["results"], **NEAR)
    resumed = layers["classical"].solve(z[:1], state=stored["solution"].state, iterations=27)
    torch.testing.assert_close(resumed.image, stored["results"]["classical"][:1], **NEAR)


def test_layers_operators_and_noise_models_pickled_with_the_last_release():
    stored = torch.load(STORED / "pickled-layers-3.pt", weights_only=False)
    z, layers, real_noise = stored["z"], stored["layers"], {"noise": stored["noise"], "floor": 0.3}
    torch.testing.assert_close({name: layer(z, 0.03) for name, layer in layers.items()}, stored["results"], **NEAR)
    torch.testing.assert_close(stored["transform"](z), stored["coefficients"], **NEAR)
    torch.testing.assert_close(stored["prior"].prox(z, 0.1), stored["smoothed"], **NEAR)
    torch.testing.assert_close(layers["joint"](z, 0.03, operator=stored["operator"]), stored["enlarged"], **NEAR)
    resumed = layers["classical"].solve(z, **real_noise, state=stored["solution"].state, iterations=27)
    torch.testing.assert_close(resumed.image, stored["floored"], **NEAR)
    torch.testing.assert_close(stored["adapters"][1](z, 0.03), TNTF()(z, 0.03))


def test_a_fresh_process_opens_pickles():
    program = f"import torch; print(torch.load({str(STORED / 'pickled-layers-3.pt')!r}, weights_only=False)['noise'])"
    assert python("-c", program).stdout.startswith("NoiseModel")


@pytest.mark.parametrize(("name", "version"), [("classical", 1), ("learned", 1), ("operators", 1), ("classical", 3)])
@needs_torch("2.14", "the stored programs may be of too new a format")
def test_exported_programs_give_their_values_and_gradients(name, version):
    stored = torch.load(STORED / f"exported-results-{version}.pt", weights_only=True)
    z = stored["z"].requires_grad_()
    image = torch.export.load(STORED / f"exported-{name}-{version}.pt2").module()(z)
    found = image, torch.autograd.grad(image.square().sum(), z)[0]
    torch.testing.assert_close(found, stored["results"][name], atol=1e-3, rtol=1e-3)


def test_the_equivariant_designs_state_dict_and_weights_file():
    z, *expected = torch.load(STORED / "results-4.pt", weights_only=True)
    loaded = LearnedTNTF(stages=2, width=4, design="equivariant", iterations=3)
    loaded.load_state_dict(torch.load(STORED / "learned-state-4.pt", weights_only=True))
    for layer in (loaded, LearnedTNTF.pretrained(weights=STORED / "weights-4.npz", iterations=3)):
        torch.testing.assert_close([layer(z, 0.05), layer(z, 0.05, kernel=BOX)], expected, **NEAR)
