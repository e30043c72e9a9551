from aocsi_bench.sweep.progress import progress_of


def test_off_a_terminal_it_prints_at_most_eight_lines_and_always_the_last(capsys):
    for total, lines in ((3, 3), (150, 8)):
        with progress_of("runs", total, True) as done:
            for number in range(total):
                done(f"run {number}")
        printed = capsys.readouterr().err.splitlines()
        assert len(printed) == lines and printed[-1] == f"[{total}/{total}] runs: run {total - 1}"
