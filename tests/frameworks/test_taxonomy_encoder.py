"""examples/taxonomy.py on its real encoder, which the first run downloads."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from tests.scripts import load_example

example, data = load_example("taxonomy"), load_example("taxonomy_data")
KINDS = {
    "dog": "beagle poodle dachshund rottweiler greyhound labrador spaniel terrier bulldog husky",
    "bird": "sparrow eagle parrot owl pigeon falcon robin swan heron finch",
    "fruit": "apple banana mango pear cherry peach plum grape lemon melon",
    "drink": "coffee tea beer wine vodka lemonade whisky cider cocoa soda",
    "animal": "dog bird",
    "food": "fruit drink",
}


@pytest.fixture(scope="module")
def encoder():
    return data.Encoder(example.MODEL)


@pytest.mark.parametrize("space", ["minkowski", "hyperbolic"])
def test_new_names_find_their_ancestors(space, tmp_path, capsys):
    links = (f"{child},{parent}\n" for parent in KINDS for child in KINDS[parent].split())
    (tmp_path / "kinds.csv").write_text("".join(links))
    options = [tmp_path / "kinds.csv", "--cache", tmp_path, "--space", space, "--steps", 100]
    asked = ["--top", 2, "--ask", "border collie", "champagne"]
    assert example.main(list(map(str, options + asked))) > 0.7
    answers = [line.partition(": ")[2] for line in capsys.readouterr().out.splitlines()[-2:]]
    assert [sorted(line.split(", ")) for line in answers] == [["animal", "dog"], ["drink", "food"]]


def test_an_encoding_is_the_mean_of_the_tokens_whatever_the_batch(encoder):
    texts = ["a rather long name of several words", "cat", "Łódź", "border collie"]
    for text, found in zip(texts, encoder(texts), strict=True):
        states = encoder.model(**encoder.tokenizer(text, return_tensors="pt")).last_hidden_state
        assert_close(found, torch.nn.functional.normalize(states.mean(1))[0])


def test_a_folder_serves_as_the_model_and_new_weights_get_new_encodings(encoder, tmp_path):
    for part in encoder.model, encoder.tokenizer:
        part.save_pretrained(tmp_path / "model")
    copy, texts = data.Encoder(str(tmp_path / "model")), ["dog", "cat", "dog"]
    assert_close(data.encodings(copy, texts, tmp_path), encoder(texts))
    assert copy.fingerprint() == encoder.fingerprint()
    next(copy.model.parameters()).data.mul_(2)
    assert not torch.allclose(data.encodings(copy, texts, tmp_path), encoder(texts))


@pytest.mark.parametrize("files", [0, 1, 2])
def test_a_folder_without_a_whole_model_gets_a_message(encoder, tmp_path, files):
    def write_weights(folder):
        (folder / "model.safetensors").write_bytes(b"cut short")

    for write in itertools.islice([encoder.model.config.save_pretrained, write_weights], files):
        write(tmp_path)
    with pytest.raises(OSError, match=r"(?s)cannot load the model.*Give --model"):
        data.Encoder(str(tmp_path))


def test_weights_without_their_tokenizer_get_a_message(encoder, tmp_path):
    encoder.model.save_pretrained(tmp_path)
    with pytest.raises(OSError, match="tokenizer"):
        data.Encoder(str(tmp_path))
