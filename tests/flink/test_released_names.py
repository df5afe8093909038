from tests.support import released_names


def test_every_released_name_is_kept_and_every_public_one_is_pinned():
    released_names.check(released_names.flink_api)
