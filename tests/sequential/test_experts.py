import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

from beamsketch.sequential import MultiplicativeWeights, RandomizedWeightedMajority, WeightedMajority, Winnow

RATES = [0.05, 0.25, 0.5]


def noisy_advice(seed, rounds=1500, experts=12):
    """Experts of all qualities, who change places half-way."""
    random = np.random.default_rng(seed)
    outcomes = random.random(rounds) < 0.5
    chances = np.repeat(random.random((2, experts)) ** 2, rounds // 2, 0)
    return outcomes[:, None] ^ (random.random((rounds, experts)) < chances), outcomes


@pytest.mark.parametrize("rate", RATES)
def test_both_bounds_on_mistakes(rate):
    for seed in range(40):
        advice, outcomes = noisy_advice(seed)
        best = (advice != outcomes[:, None]).sum(0).min()
        bound = math.log(12) / rate + (1 + rate) * best
        plain, drawn = WeightedMajority(12, rate=rate), RandomizedWeightedMajority(12, rate=rate, seed=seed)
        assert (plain.update(advice, outcomes) != outcomes).sum() == plain.mistakes <= 2 * bound
        drawn.update(advice, outcomes)
        assert drawn.expected_mistakes <= bound
        assert plain.expert_mistakes.min() == best


@pytest.mark.parametrize("rate", RATES)
def test_an_opponent_who_contradicts_every_prediction(rate):
    plain, drawn = WeightedMajority(2, rate=rate), RandomizedWeightedMajority(2, rate=rate)
    for _ in range(400):
        item = [True, False], not plain.predict([True, False])
        plain.add(item)
        drawn.add(item)
    bound = math.log(2) / rate + (1 + rate) * 200
    assert plain.expert_mistakes.tolist() == [200, 200]
    assert plain.mistakes == 400 <= 2 * bound
    assert 200 <= drawn.expected_mistakes <= bound


def test_the_vote_is_that_of_exact_weights():
    advice, outcomes = noisy_advice(1, 200, 5)
    weights, expected = [Fraction(1)] * 5, []
    for votes, outcome in zip(advice.tolist(), outcomes.tolist(), strict=True):
        expected.append(2 * sum(w for w, vote in zip(weights, votes, strict=True) if vote) > sum(weights))
        weights = [
            w if vote == outcome else w * Fraction(3, 4) for w, vote in zip(weights, votes, strict=True)
        ]
    assert WeightedMajority(5, rate=0.25).update(advice, outcomes).tolist() == expected


def test_the_draws_average_to_the_expected_mistakes():
    advice, outcomes = noisy_advice(2, 400)
    runs = [RandomizedWeightedMajority(12, seed=seed) for seed in range(200)]
    mistakes = [(run.update(advice, outcomes) != outcomes).sum() for run in runs]
    assert abs(np.mean(mistakes) - runs[0].expected_mistakes) < 4 * np.std(mistakes) / math.sqrt(200)


@pytest.mark.parametrize("kind", [WeightedMajority, RandomizedWeightedMajority])
def test_one_round_at_a_time_is_the_same(kind):
    advice, outcomes = noisy_advice(3, 200)
    single = kind(12)
    for item, expected in zip(
        zip(advice, outcomes, strict=True), kind(12).update(advice, outcomes), strict=True
    ):
        assert single.predict(item[0]) == single.add(item) == expected


@pytest.mark.parametrize("gains", [False, True])
@pytest.mark.parametrize("rate", RATES)
def test_the_regret_against_every_expert(rate, gains):
    sign = -1 if gains else 1
    for seed in range(20):
        random = np.random.default_rng(seed)
        learner, costs, paid = MultiplicativeWeights(6, rate=rate, gains=gains), [], 0.0
        for _ in range(100):
            # Half the time, the worst for the learner: whoever it trusts most pays most.
            worst = np.where(learner.weights >= np.median(learner.weights), 1.0, -1.0)
            costs.append(worst if seed % 2 else np.clip(random.normal(np.linspace(-0.5, 0.5, 6)), -1, 1))
            paid += learner.weights @ costs[-1]
            learner.add(sign * costs[-1])
        assert (paid - np.sum(costs, 0) <= math.log(6) / rate + rate * np.abs(costs).sum(0)).all()
        assert learner.regret == pytest.approx(paid - np.sum(costs, 0).min())
        at_once = MultiplicativeWeights(6, rate=rate, gains=gains)
        assert sign * at_once.update(sign * np.array(costs)).sum() == pytest.approx(paid)


def test_ten_million_rounds_with_a_comeback():
    # The second expert is wrong for four million rounds, far beyond what a float can weigh, and then right.
    voters, spread = WeightedMajority(2, rate=0.5), MultiplicativeWeights(2, rate=0.5)
    for million in range(10):
        advice = np.broadcast_to([million < 4, million >= 4], (10**6, 2))
        voters.update(advice, np.ones(10**6, np.bool_))
        spread.update(~advice)
    assert voters.rounds == spread.rounds == 10**7
    assert voters.weights.tolist() == spread.weights.tolist() == [0, 1]
    # Each turns to the second expert once it has drawn level, at eight million.
    assert voters.mistakes == pytest.approx(4 * 10**6, abs=2)
    assert spread.total == pytest.approx(4 * 10**6, abs=2)


def test_a_refused_round_changes_nothing():
    voters, spread = WeightedMajority(2), MultiplicativeWeights(2)
    for costs in ([[0, 1], [0, 1.5]], [[0, math.nan]], [[0, 0, 0]], [[0, None]], [0, 1]):
        with pytest.raises((ValueError, TypeError), match="costs"):
            spread.update(costs)
    for item in (([1, 0], 2), ([1, -1], 1), ([1], 1), ([1, 0], None), [1, 0, 1]):
        with pytest.raises((ValueError, TypeError), match=r"outcome|predictions"):
            voters.add(item)
    assert voters.update([], []).tolist() == spread.update([]).tolist() == []
    assert voters.weights.tolist() == spread.weights.tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match=r"rate must be .* to 0\.5"):
        WeightedMajority(2, rate=0.6)


def separable(seed, features, largest):
    """Three features vote, and the rest lean the other way. The margin is a third of the largest entry."""
    random = np.random.default_rng(seed)
    examples = random.choice([-1.0, 1.0], (200, features))
    labels = examples[:, :3].sum(1) > 0
    examples[:, 3:] = np.where(
        random.random((200, features - 3)) < 0.3, np.where(labels, -1, 1)[:, None], examples[:, 3:]
    )
    return largest * examples, labels


@pytest.mark.parametrize(("features", "largest"), [(5, 1), (200, 40)])
def test_winnow_separates_within_its_bound(features, largest):
    for seed in range(20):
        examples, labels = separable(seed, features, largest)
        winnow = Winnow(features, margin=largest / 3, largest=largest)
        assert winnow.fit(examples, labels)
        assert ((examples @ winnow.weights > 0) == labels).all()
        assert 0 < winnow.updates <= winnow.most_updates == math.ceil(4 * 9 * math.log(features))


def test_winnow_online_errs_no_more_than_it_updates():
    examples, labels = separable(0, 50, 1)
    winnow = Winnow(50, margin=1 / 3)
    mistakes = sum(winnow.add(item) != item[1] for item in [*zip(examples, labels, strict=True)] * 3)
    assert 0 < mistakes <= winnow.updates <= winnow.most_updates
    assert not winnow.gave_up


def test_winnow_stops_on_what_it_cannot_separate():
    winnow = Winnow(2, margin=0.2)
    assert not winnow.fit([[1, 1], [-1, -1], [1, -1], [-1, 1]], [False, False, True, True])
    weights = winnow.weights.tolist()
    winnow.add(([1, -1], weights[0] < weights[1]))
    assert (winnow.gave_up, winnow.updates, winnow.weights.tolist()) == (True, 70, weights)
    with pytest.raises(ValueError, match="entries must be from -1 to 1"):
        winnow.add(([2, 0], True))


def test_an_expert_is_drawn_by_its_weight_and_the_seed():
    def draws(seed):
        experts = MultiplicativeWeights(3, rate=0.5, seed=seed)
        experts.update([[0, 1, 1], [0, 0, 1]])  # The weights are now as 4 to 2 to 1.
        return [experts.draw() for _ in range(2100)]

    assert np.bincount(draws(1)) == pytest.approx([1200, 600, 300], abs=70)
    assert draws(1) == draws(1) != draws(2)
    with pytest.raises(ValueError, match="seed"):
        MultiplicativeWeights(3, seed=-1)


def test_a_pickled_player_goes_on_with_the_same_draws():
    experts = MultiplicativeWeights(1000, seed=3)
    first = [experts.draw() for _ in range(5)]
    restored = pickle.loads(pickle.dumps(experts))
    assert [restored.draw() for _ in range(5)] == [experts.draw() for _ in range(5)] != first


def test_a_player_that_was_pickled_before_it_had_a_seed_draws_with_the_default():
    released, default = MultiplicativeWeights(1000, seed=3), MultiplicativeWeights(1000)
    del released._seed
    assert [released.draw() for _ in range(5)] == [default.draw() for _ in range(5)]
