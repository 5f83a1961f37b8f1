import triangle_glm as tg


def test_a_triangle_is_shown_as_it_was_given():
    for cumulative, word in ((True, "cumulative"), (False, "incremental")):
        lines = repr(tg.Triangle([[5, 7], [6]], cumulative=cumulative)).splitlines()
        assert word in lines[0]
        assert lines[3].split()[1:] == ["5", "7"]
