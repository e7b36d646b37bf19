import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from tntf_torch import load_kernel

MATRIX = np.array([[0.5, 1.25, 0], [2, 4, 1.5]])
PLAIN = "0.5 1.25 0\n2 4 1.5\n"


def assert_loads(path, expected=MATRIX):
    np.testing.assert_allclose(load_kernel(path), expected / np.sum(expected), atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "   5.0000000e-01   1.2500000e+00   0.0000000e+00\r\n   2.0000000e+00   4.0000000e+00   1.5000000e+00\r\n",
        "# Created by Octave\n# name: k\n 0.5 1.25 0\n 2 4 1.5\n\n\n",
        "0.5,1.25,0\n2,4,1.5",
        "0.5, 1.25, 0,\n\n2, 4, 1.5,\n,,,\n",
        "0.5\t1.25\t0\r2\t4\t1.5\r",
        "0,5;1,25;0\n2;4;1,5\n",
        "0,5\t1,25\t0\n2\t4\t1,5\n",
        "0,5 1,25 0\n2 4 1,5\n",
        '"0,5","1,25",0\n2,4,"1,5"\n',
        "sep=;\nFlou mesuré, 2 x 3;;\n;;\n0,5;1,25;0\n2;4;1,5\n",
        "PSF 2 by 3\n" + PLAIN,
        "x1,x2,x3\n0.5,1.25,0\n2,4,1.5\n",
        ",0,1,2\n0,0.5,1.25,0\n1,2,4,1.5\n",
        "k = [0.5, 1.25, 0; 2, 4, 1.5];",
        "[[0.5  1.25 0.  ]\n [2.   4.   1.5 ]]",
        "1/2 5/4 0\n2 4 3/2",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_same_numbers_give_the_same_kernel(tmp_path, text, encoding):
    (path := tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert_loads(path)


@pytest.mark.parametrize(
    ("text", "expected"), [("1,2\n3,4", [[1, 2], [3, 4]]), ("1\n2\n1", [[1], [2], [1]]), ("−1 4 −1", [[-1, 4, -1]])]
)
def test_small_matrices(tmp_path, text, expected):
    (path := tmp_path / "k.txt").write_bytes(text.encode())
    assert_loads(path, np.array(expected))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,25\n0,5\n0,25", "line 1: '0,25' could be one number or two"),
        ("1,024;512\n256;128", "'1,024' could be thousands"),
        ("0,5;1.5\n1;1", "decimal comma"),
        ("0,1,2\n0.5,1,0\n", "line 1 could be column numbers"),
        ("1 2 3\n4 5", "line 2 has no value in column 3"),
        ("1,,3\n4,5,6", "line 1 has no value in column 2"),
        ("1 O.2 3\n4 5 6", "line 1, column 2: 'O.2' is not a number"),
        ("1,2,3\n#DIV/0!,5,6", "line 2, column 1: '#DIV/0!' is not a number"),
        ("1 nan\n1 1", "finite"),
        ("0 0\n0 0", "all zero"),
        ("just words", "no numbers"),
        ("", "no numbers"),
        ("1 " * 2000, "limit is 1025"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=f"k.txt.*{cause}"):
        load_kernel(path)


def test_binary_files(tmp_path):
    np.save(tmp_path / "k.npy", MATRIX)
    scipy.io.savemat(tmp_path / "k.mat", {"psf": MATRIX, "sigma": 2.0, "note": "text"})
    np.savetxt(tmp_path / "ascii.mat", MATRIX)
    Image.fromarray((MATRIX * 40).astype(np.uint8)).convert("RGBA").save(tmp_path / "k.PNG")
    Image.fromarray((MATRIX * 16000).astype(np.uint16)).save(tmp_path / "deep.png")
    tifffile.imwrite(tmp_path / "k.tif", MATRIX * 1e-9)
    tifffile.imwrite(tmp_path / "negative.tif", (255 - MATRIX * 40).astype(np.uint8), photometric="miniswhite")
    for path in tmp_path.iterdir():
        assert_loads(path)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_kernel_for_each_channel(tmp_path, axis):
    kernels = np.random.default_rng(0).random((3, 5, 5))
    np.save(tmp_path / "k.npy", np.moveaxis(kernels, 0, axis))
    np.testing.assert_allclose(
        load_kernel(tmp_path / "k.npy")[0], kernels / kernels.sum((1, 2), keepdims=True), atol=1e-7
    )


def test_pickles_and_several_matrices_are_refused(tmp_path):
    np.save(tmp_path / "k.npy", np.array([{}], dtype=object))
    scipy.io.savemat(tmp_path / "k.mat", {"a": MATRIX, "b": MATRIX})
    for name, cause in (("k.npy", "objects"), ("k.mat", "got a, b")):
        with pytest.raises(ValueError, match=cause):
            load_kernel(tmp_path / name)


def test_shapes():
    assert_loads("box:3,2", np.ones((2, 3)))
    assert_loads("motion:5,0", np.ones((1, 5)))
    assert_loads("motion:5,90", np.ones((5, 1)))
    bell = np.exp(-(np.arange(-7, 8) ** 2) / (2 * 1.6**2))
    assert_loads("gaussian:1.6", np.outer(bell, bell))
    assert float(load_kernel("disk:3")[3, 3]) == pytest.approx(1 / (9 * np.pi), rel=1e-3)
    rising = load_kernel("motion:15,45")
    assert rising[1, -2] > 0 == rising[1, 1]


@pytest.mark.parametrize(
    "text", ["box", "box:0", "box:2.5", "gaussian:nan", "gaussian:1,6", "disk:1e9", "motion:", "blob:3"]
)
def test_bad_shapes_are_refused(text):
    with pytest.raises(ValueError, match=r"expected|limit|no such file"):
        load_kernel(text)


@pytest.mark.parametrize(
    "text", ["1,,3\n4,,6\n7,,9", "1,2,\n4,5,\n7,8,", ";2;3\n;5;6\n;8;9", "1\t2\t\t4\t5", "1,2,3,2,"]
)
def test_an_emptied_column_is_an_error(tmp_path, text):
    (path := tmp_path / "k.csv").write_text(text)
    with pytest.raises(ValueError, match="is empty on every line"):
        load_kernel(path)
