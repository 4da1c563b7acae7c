//! Paths of the model, run on the engine's levelled store.

mod conformance {
    use cobbledb::levelled::Levelled;
    use cobbledb::store::Store;
    use cobbledb_conformance::sim::Disk;

    use crate::compaction::*;
    use crate::testing::{path, stores};

    const MEMTABLE_BYTES: usize = 2048;
    const SEEDS: u64 = 3000;

    /// The engine picks its own jobs here, so only what is read can be compared.
    #[test]
    fn the_engine_reads_what_the_model_reads_on_any_path() {
        for seed in 0..300 {
            let store = stores::eager_levelled();
            for (action, state) in path(Compaction::Repaired, seed).take(30) {
                let kept = stores::kept(&state.clients);
                match action {
                    Action::Client(Request::Commit(..)) => {
                        stores::commit(&store, &state.clients, None)
                    }
                    Action::Switch(Role::Flush) => store.flush(&kept).unwrap(),
                    Action::Fold(Job::Everything) => store.compact(&kept).unwrap(),
                    _ => {}
                }
                let (read, context) = (|key, t| state.levels.read(key, t), format!("seed {seed}"));
                stores::assert_reads(&store, &state.clients, read, &context);
            }
        }
    }

    /// On the paths that the engine can be made to take, it must fold to the very same versions.
    #[test]
    fn the_engine_folds_as_the_model_does_step_for_step() {
        let finished =
            (0..SEEDS).filter(|&seed| replay_in_step(Compaction::Repaired, seed)).count() as u64;
        assert!(finished > SEEDS * 9 / 10, "only {finished} paths were followed to their end");
    }

    #[test]
    #[should_panic(expected = "the versions differ")]
    fn replay_notices_a_model_that_has_drifted() {
        (0..SEEDS).for_each(|seed| _ = replay_in_step(Compaction::BlindFold, seed));
    }

    /// Answers `false` if the engine left the path, by rewriting a stale checkpoint unasked.
    fn replay_in_step(model: Compaction, seed: u64) -> bool {
        let options = stores::without_compaction(MEMTABLE_BYTES, 8);
        let store = Levelled::open(Disk::new(0).location("/db"), options).unwrap();
        let (mut rng, mut state) = (fastrand::Rng::with_seed(seed), State::default());
        for _ in 0..7 {
            let (kept, compactions) = (stores::kept(&state.clients), store.stats().compactions);
            match rng.choice(state.clients.requests(UPDATES)).filter(|_| rng.u8(..5) > 0) {
                Some(request @ Request::Commit(..)) => {
                    try_action(model, &mut state, Action::Client(request));
                    // The engine seals a memtable when it is full.
                    let is_sealed = rng.bool() && try_action(model, &mut state, Action::Seal);
                    stores::commit(
                        &store,
                        &state.clients,
                        is_sealed.then(|| vec![0; MEMTABLE_BYTES]),
                    );
                }
                Some(request) => _ = try_action(model, &mut state, Action::Client(request)),
                None => {
                    let note = Action::Note(state.clients.kept());
                    _ = try_action(model, &mut state, Action::Seal)
                        || try_action(model, &mut state, note);
                    while try_job(model, &mut state, Job::Flush) {}
                    store.flush(&kept).unwrap();
                    if store.stats().compactions > compactions {
                        return false;
                    }
                    if rng.bool() && try_job(model, &mut state, Job::Everything) {
                        store.compact(&kept).unwrap();
                    }
                }
            }
            for key in 0..KEYS.len() {
                let modelled = newest_first(&state.levels.0, key);
                stores::assert_versions(&store, key, modelled, &format!("seed {seed}: {state:?}"));
            }
        }
        true
    }

    /// Performs `action` if the model allows it.
    fn try_action(model: Compaction, state: &mut State, action: Action) -> bool {
        let is_allowed = model.actions(state).contains(&action);
        if is_allowed {
            model.perform(state, &action);
        }
        is_allowed
    }

    fn try_job(model: Compaction, state: &mut State, job: Job) -> bool {
        try_action(model, state, Action::Fold(job))
            && try_action(model, state, Action::Switch(job.role()))
    }
}
