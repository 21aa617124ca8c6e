import numpy as np
import pandas as pd
import pytest

from speso.errors import InputError
from speso.io.uncertainty import read_covariance, read_samples
from speso.networks.elements import Elements

NODES = Elements((1, 2, "West", 4), "bus", "buses")
SAMPLES = "4,West\n1,2\n-0.5,4\n"
MATRIX = "bus,4,West\n4,9,-1.5\nWest,-1.5,4\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "given.csv").write_text(text)
        return tmp_path / "given.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        SAMPLES,
        SAMPLES.replace("West", " WEST "),
        "Errors of 2024\n\n" + SAMPLES,
        "Errors, 2024\n"
        + SAMPLES.replace("4,West", "Hour,4,West").replace("\n1", "\n1,1").replace("\n-", "\n2,-"),
        ",4,West\n0,1,2\n1,-0.5,4\n",
        "Errors\nDate;4;Time;West\n1.1.2024;1;0.00;2\n1.1.2024;-0,5;1.30;4\n",
        "Source,meters,2024\nday,4,West\n1,1,2\n2,-0.5,4\n",
    ],
)
def test_samples_as_people_save_them(file, text):
    places, errors, weights = read_samples(NODES, file(text))
    assert (places.tolist(), errors.tolist(), weights) == ([3, 2], [[1, 2], [-0.5, 4]], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("north,south\n1,2\n2,4\n", "row 1: Unknown bus 'north'"),
        ("north\n1\n2\n", "row 1: Unknown bus 'north'"),
        ("West,west\n1,2\n", "bus 'West' is given twice"),
        ("day,,4\n1,2,3\n", "row 1: column 2 has values but no name"),
        ("4,day\n1,1\n1,Mean\n", "row 3: this row sums up"),
        ("4,probability\n1,1\n2,\n", "row 3, column probability: the cell is empty"),
        ("day\n1\n", "no column that is named after a bus"),
    ],
)
def test_bad_samples(file, text, message):
    with pytest.raises(InputError, match=message):
        read_samples(NODES, file(text))


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        MATRIX.replace("bus", ""),
        MATRIX.replace("bus", "Node"),
        "Covariance\n\n" + MATRIX.replace("bus", "").replace("West\n", "west\n"),
        "West,bus,4,1\n4,West,-1.5,0\n0,1,0,0\n-1.5,4,9,0\n",
    ],
)
def test_a_covariance_as_people_save_it(file, text):
    places, matrix = read_covariance(NODES, file(text), most=2)
    assert (places.tolist(), matrix.tolist()) == ([2, 3], [[4, -1.5], [-1.5, 9]])


def test_frames_and_arrays(file):
    array = np.zeros((4, 4))
    array[2:, 2:] = [[4, -1.5], [-1.5, 9]]
    frame = pd.DataFrame(array, NODES.ids, NODES.ids)
    for source in (array, array.astype(object), frame, pd.read_csv(file(frame.to_csv()))):
        assert read_covariance(NODES, source, most=2)[1].tolist() == array[2:, 2:].tolist()
        assert read_samples(NODES, source)[1].tolist() == array.tolist()
    with pytest.raises(InputError, match="Too large"):
        read_covariance(NODES, array, most=1)
    array[1, 2] = np.nan
    with pytest.raises(InputError, match="row 2, column West: nan"):
        read_samples(NODES, array)
