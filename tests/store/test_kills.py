from tests.support.kills import EQUALITY, kill_rounds


def test_killing_the_service_loses_and_repeats_nothing(tmp_path):
    done, wrong = kill_rounds(tmp_path, rounds=2, speed=300)
    assert wrong == dict.fromkeys(wrong, 0)
    assert done[EQUALITY] < 1e-9
    assert min(done["results entered"], done["acknowledgements"]) > 0
