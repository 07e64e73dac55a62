import numpy as np
import pytest
from evo.tools import file_interface

from deepcord import InputError
from deepcord.io.trajectories import read_trajectory

POSE = [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "stamp"),
    [
        ("# t x y z\n5.5 1 2 3 0 0 0.6 0.8 # first\n", 5.5),
        ("5.5 1 2 3 0 0 0.6 0.8 9 9 9 9 9 9", 5.5),
        ("# timestamp, x, y, z, qx, qy, qz, qw\r\n5.5,1,2,3,0,0,0.6,0.8\r\n", 5.5),
        ("My run\n5,5;1;2;3;0;0;0,6;0,8\n;;;;;;;", 5.5),
        ("time,x,y,z,qw,qx,qy,qz\n5.5,1,2,3,0.8,0,0,0.6", 5.5),
        ("qw,qz,qy,qx,z,y,x,note,t\n-,-,-,-,m,m,m,-,s\n0.8,0.6,0,0,3,2,1,checked,5.5", 5.5),
        ("2024-05-01 first run\n5.5 1 2 3 0 0 0.6 0.8", 5.5),
        ("1400000000500000000,1,2,3,0.8,0,0,0.6" + ",0" * 9, 1400000000.5),
        ("0.28 -0.96 0 1 0.96 0.28 0 2 0 0 1 3", None),
    ],
)
def test_formats_are_recognised(tmp_path, text, stamp):
    (tmp_path / "run").write_text(text)
    stamps, poses = read_trajectory(tmp_path / "run")
    assert stamps is None if stamp is None else stamps.tolist() == [stamp]
    np.testing.assert_allclose(poses, [POSE], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing", "no poses"),
        ("0 1 2 3", "line 1: found only 4"),
        ("0 1 2 3 0 0 0 1\n1 1 2 3 0 0 0", "line 2: found 7"),
        ("0 nan 2 3 0 0 0 1\n1 1 2 3 0 0 0 1", "line 1: a value is NaN"),
        ("0 n/a 2 3 0 0 0 1\n1 1 2 3 0 0 0 1", "line 1: 'n/a' is not"),
        ("0.5 1\n1 1 2 3 0 0 0 1", "line 1: found only 2"),
        ("0.5 None None None None None None None\n1 1 2 3 0 0 0 1", "line 1: 'None' is not"),
        ("nan nan nan nan nan nan nan nan\n1 1 2 3 0 0 0 1", "line 1: a value is NaN"),
        ("#DIV/0!,1,2,3,0,0,0,1\n1,1,2,3,0,0,0,1", "line 1: '#DIV/0!' is not"),
        ("0 1 2 3 0 0 0 0", "unit quaternion"),
        ("1 " * 12, "not a rotation"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, text, cause):
    (tmp_path / "run").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("formats/evo/V102_groundtruth.csv", file_interface.read_euroc_csv_trajectory),
        ("formats/evo/freiburg1_xyz-groundtruth.txt", file_interface.read_tum_trajectory_file),
        ("trajectories/train/kitti/03.txt", file_interface.read_kitti_poses_file),
    ],
)
def test_poses_equal_those_of_evo(data_dir, name, reader):
    expected = reader(data_dir / name).poses_se3
    np.testing.assert_allclose(read_trajectory(data_dir / name)[1], expected, atol=1e-6)


def test_every_recorded_trajectory_reads(data_dir):
    files = [file for file in (data_dir / "trajectories").rglob("*") if file.is_file()]
    assert min(len(read_trajectory(file)[1]) for file in files) > 500
