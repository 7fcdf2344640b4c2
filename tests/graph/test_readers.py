"""`read` as a whole: its options, and its promise for any bytes."""

import gzip
import random

import pytest

from tests.graph.files import read_from
from torch_semiriem.graph.readers import FORMATS, read

SAMPLES = [
    b'Title\n# note\n"",source,target,weight\n1,"a, b",c,1.5\n2,c,d,"1,200"\n',
    b"sep=;\nu;v;w\nZo\xeb;b;1,5\nb;c;2\n",
    b"# FromNodeId\tToNodeId\n0\t1\n1\t2\n2\t0\n",
    b"a b {'weight': 2}\nb c {}\n",
    b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 1 2\n",
    b"%%MatrixMarket matrix array real general\n2 2\n0\n1\n2\n0\n",
    b'graph [\nnode [ id 1 label "a" ]\nnode [ id 2 ]\nedge [ source 1 target 2 weight 3 ]\n]\n',
    b'<graphml><key id="w" for="edge" attr.name="weight"/><graph><node id="a"/>\n'
    b'<edge source="a" target="b"><data key="w">2</data></edge></graph></graphml>',
    b"% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 2\n",
    b"3\n0 1 0\n1 2 1\n2 3 0\n",
    b"a pp b c\nb pd c\nd\n",
    b'<a> <p> "b"@en .\n_:c <p> <a> .\n',
    b"c x\np sp 3 2\na 1 2 7\ne 2 3\n",
    b"3 2 1\n2 5\n1 5 3 6\n2 6\n",
    b",a,b\na,0,1\nb,2,0\n",
    b'*Vertices 2\n1 "a"\n*Arcs\n1 2 3\n*Matrix\n0 1\n1 0\n',
    "a\tb\nb\tc\n".encode("utf-16"),
    gzip.compress(b"a,b\nb,c\n", mtime=0),
]
OPTIONS = [{}, {}, {}, {"header": True}, {"columns": "2,1,3"}, {"delimiter": " "}, {"skip": 1}]
OPTIONS += [{"bipartite": True}, {"columns": "1,2"}, {"delimiter": ", "}]
OPTIONS = 3 * OPTIONS + [{"format": x, "bipartite": y} for x in FORMATS for y in (None, True)]


@pytest.mark.slow
def test_any_bytes_give_a_graph_or_a_value_error():
    rng, graphs = random.Random(0), 0
    for _ in range(1000):
        data = bytearray(rng.choice(SAMPLES))
        for _ in range(rng.randrange(1, 5)):
            start, other = rng.randrange(len(data) + 1), rng.choice(SAMPLES)
            piece = other[rng.randrange(len(other)) :][: rng.randrange(5)]
            data[start : start + rng.choice([0, 1, 2, 5, 999])] = rng.choice(
                [piece, piece, piece, rng.randbytes(1)]
            )
        try:
            graph = read_from(bytes(data), warns=..., **rng.choice(OPTIONS))
        except ValueError as error:
            assert "\n" not in str(error)
        else:
            graphs += 1
            assert graph.names and all(isinstance(name, str) for name in graph.names)
    assert 50 < graphs < 950


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": "infer"}, "header must be"),
        ({"format": "csv"}, "format must be .*adjlist"),
        ({"delimiter": ""}, "delimiter must be"),
        ({"delimiter": ',"'}, "without a quote"),
        ({"bipartite": "yes"}, "bipartite must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "hex"}, "encoding must be"),
        ({"comments": ["#"]}, "must be a string"),
        ({"skip": -1}, "at least 0"),
        ({"columns": (0, 1)}, "at least 1"),
        ({"columns": "from"}, "the source, the target"),
        ({"columns": (1, 1)}, "must differ"),
        ({"columns": (1, 3)}, "no column 3"),
        ({"columns": ("from", "whither")}, "no column 'whither'.* 'from, to'"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_from("from,to\na,b\n", **options)


def test_errors_name_the_file(tmp_path):
    path = tmp_path / "edges.csv"
    with pytest.raises(FileNotFoundError, match=r"edges\.csv"):
        read(path)
    path.touch()
    with pytest.raises(ValueError, match=r"edges\.csv: there are no edges"):
        read(str(path))
