"""Advice on a stream's readers and shards, and on workers that cannot start."""

LAYOUT = "pipelines/launch/test_layout.py"

FOLLOWED_BY_TEST = {
    "give them with --readers and --shards": (
        LAYOUT,
        "test_a_savepoint_out_of_reach_takes_the_given_numbers",
    ),
    "which cannot change: leave the flag out": (LAYOUT, "test_a_resumed_job_keeps_its_readers_and_shards"),
}

NOT_FOLLOWED = {
    "The job starts with --readers": "It only records the numbers.",
    "Run it on a task manager to see why": "The command is the user's own, and no run follows.",
}
