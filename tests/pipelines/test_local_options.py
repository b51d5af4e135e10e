import copy

from apache_beam.options.pipeline_options import DirectOptions

from beamsketch.pipelines.launch.local_options import LocalOptions


def test_a_kept_view_changes_its_own_options_and_not_a_copy():
    options = LocalOptions(["--direct_num_workers=3"])
    assert options.view_as(DirectOptions) is options.view_as(DirectOptions)
    copied = copy.deepcopy(options)
    copied.view_as(DirectOptions).direct_num_workers = 5
    assert [each.get_all_options()["direct_num_workers"] for each in (options, copied)] == [3, 5]
    assert [each.view_as(DirectOptions).direct_num_workers for each in (options, copied)] == [3, 5]
