"""Scenario files that are not Unicode."""

import pytest

from aocsi_gym import ScenarioError, load_scenario

TEXT = 'name = "{}"\nbudget = 1\n[[users]]\ncount = 2\np = 0.8\nr = 0.3\n'


@pytest.mark.parametrize(
    ("name", "encoding"), [("café", "cp1252"), ("тест", "cp1251"), ("测试", "gbk")]
)
def test_a_code_page_opens_with_a_warning_that_shows_what_was_read(tmp_path, name, encoding):
    (tmp_path / "s.toml").write_text(TEXT.format(name), encoding)
    as_read = name.encode(encoding).decode("cp1252")
    with pytest.warns(UnicodeWarning, match=f"not UTF-8.*Windows-1252.*{as_read}"):
        assert load_scenario(tmp_path / "s.toml").name == as_read


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("name", ["表", "表示"])
def test_a_character_that_ends_in_a_backslash_byte_blames_the_encoding(tmp_path, name):
    (tmp_path / "s.toml").write_text(TEXT.format(name), "cp932")
    with pytest.raises(ScenarioError, match=r"Shift JIS.*save the file as UTF-8"):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_gives_no_warning(tmp_path, encoding):
    (tmp_path / "s.toml").write_text(TEXT.format("表 тест"), encoding)
    assert load_scenario(tmp_path / "s.toml").name == "表 тест"
