mod conformance {
    use std::sync::Arc;

    use cobbledb::store::{Composed, Journal, Map, Store};
    use cobbledb_conformance::sim::Disk;
    use cobbledb_spec::Proposition::*;

    use crate::composition::*;
    use crate::testing::{
        assert_bugs_are_caught, assert_counterexample, assert_holds, path, stores,
    };

    #[test]
    fn every_composition_upholds_every_proposition() {
        assert_holds("composition", 140_045, 20);
    }

    #[test]
    fn one_version_per_key_cannot_answer_an_old_snapshot() {
        assert_counterexample(
            "composition-one-version",
            &[
                "Ministore A is given the window [0, ∞).",
                "The ministores leave no gap, and are composed.",
                "A transaction commits x += 1 at 1.",
                "The commit reaches ministore A.",
                "A transaction commits x += 2 at 2.",
                "The commit reaches ministore A.",
                "The history below 3 is checkpointed.",
                "A slow transaction begins at snapshot 2.",
                "A read of x at snapshot 2 now gives nothing, where 1 is due.",
            ],
        );
    }

    #[test]
    fn the_engines_composed_store_and_checkpoint_follow_the_model() {
        (0..1000).for_each(replay);
    }

    fn replay(seed: u64) {
        // As in the model, the checkpoint comes first once there is one.
        let mut real: Vec<(Window, Arc<dyn Store>)> = Vec::new();
        let compose = |real: &[(Window, Arc<dyn Store>)]| {
            Composed::new(real.iter().map(|(w, store)| (*w, Box::new(store.clone()) as Box<_>)))
        };
        for (action, state) in path(Composition::Repaired, seed) {
            let context = format!("seed {seed}: {action}");
            match action {
                Action::Add(1, window) => real.push((window, Arc::new(Journal::new()))),
                Action::Add(_, window) => real.push((window, Arc::new(Map::new()))),
                Action::Write(_) if state.writing.is_none() => {
                    stores::commit(&compose(&real).unwrap(), &state.clients, None);
                }
                Action::Checkpoint(high) => {
                    let (file, kept) = (Disk::new(0).location("/f"), stores::kept(&state.clients));
                    let checkpoint = compose(&real).unwrap().checkpoint(&file, &kept);
                    real.drain(..real.len() - state.ministores.len());
                    real.insert(0, (Window::new(0, high), Arc::new(checkpoint.unwrap())));
                }
                _ => {}
            }
            assert_eq!(compose(&real).is_ok(), state.stretches().is_some(), "{context}");
            if state.is_composed && state.writing.is_none() {
                let modelled = state.checkpoint.iter().chain(&state.ministores);
                for ((_, store), ministore) in real.iter().zip(modelled) {
                    stores::assert_versions(store, X, ministore.versions.iter().rev(), &context);
                }
                let read = |key, t| state.read(key, t);
                stores::assert_reads(&compose(&real).unwrap(), &state.clients, read, &context);
            }
        }
    }

    #[test]
    fn each_proposition_catches_a_planted_bug() {
        assert_bugs_are_caught(
            Composition::Repaired,
            &[
                (&[WindowsCoverHistory], |_, _, after| after.is_composed = true),
                (
                    &[
                        LookupEqualsValuation,
                        UpdateReachesEveryMinistore,
                        OverlappingMinistoresAgree,
                    ],
                    |_, _, after| after.ministores[0].versions.clear(),
                ),
                // A commit goes to the first ministore whatever its window.
                (&[SealedStoreNeverChanges], |_, action, after| {
                    if let Action::Client(Request::Commit(_, version)) = action {
                        after.ministores[0].versions.push(version.clone());
                    }
                }),
            ],
        );
    }
}
