"""The names that every release keeps, by module."""

PUBLIC = {
    "psijax": "Sparse State arms baselines batch_update bilinear diagnose envs explore forget "
    "hybrid init load logistic merge offpolicy policy posterior predict psi_step rank1_update save "
    "select thompson_scores top_k ucb_scores",
    "psijax.agent": "Agent Decision Evaluation InputError StorageError Ticket Tracker",
    "psijax.arms": "add init predict take thompson_scores top_k ucb_scores update",
    "psijax.baselines": "cbrap cbscfd dbsl diagonal linucb sherman_morrison soful",
    "psijax.bilinear": "index predict thompson_scores top_k ucb_scores update",
    "psijax.datasets": "Images Log load_images read_log synthetic_log",
    "psijax.envs": "Record Round catalogue classification labelling linear rollout",
    "psijax.explore": "epsilon_greedy inverse_gap sample sample_slate softmax with_floor",
    "psijax.hybrid": "Hybrid init predict ucb_scores update",
    "psijax.logistic": "batch_update linearize predict rank1_update",
    "psijax.offpolicy": "Estimate doubly_robust ips snips",
    "psijax.policy": "Effects Match Policy batch_update choose effects init predict probabilities "
    "rank record update",
    "psijax.posterior": "extend fit mean rescale sample solve variances",
    "psijax.recommend": "Recommender Settings Study evaluate",
    "psijax.sharding": "Sharded batch_update forget gather init load place save top_k ucb_scores "
    "update",
}
