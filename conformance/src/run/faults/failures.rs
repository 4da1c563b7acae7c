//! Calls that fail, and a disk that fills: the case goes on, and reopening recovers.

use super::faulty_run::FaultyRun;
use super::injector::Injector;
use super::story::{Outcome, after};
use crate::disk::{Fault, Op, Point};
use crate::oracle::Situation;

/// After a fault, the power is cut on a copy of the disk at this many commits. A later flush could
/// mend what the fault broke.
const WATCHED_COMMITS: u64 = 3;

pub(super) fn fail_each_call(injector: &mut Injector<'_>) -> Outcome {
    for point in rehearse(injector)? {
        // A crash in mid-call, after which the case goes on, is what the other campaigns lack.
        let worse = [
            (Fault::Break, "the disk breaks"),
            (Fault::Kill, "the process is killed"),
            (Fault::PowerLoss, "the power fails"),
        ];
        let worse =
            worse.get(injector.rng.usize(..6)).copied().filter(|_| point.changes_the_disk());
        let fails = std::iter::repeat_n((Fault::Fail, "there is an error"), injector.samples());
        for (fault, story) in fails.chain(worse) {
            injector.inject(
                Situation::FailedCall,
                format_args!("{story} at {point}"),
                |injector| {
                    let (luck, mut run) = (injector.rng.u64(..), FaultyRun::new(injector));
                    // The luck changes only then, since earlier crashes must fall as in the rehearsal.
                    run.disk.before_each_call(move |disk, call| {
                        if call.number == point.number {
                            disk.reseed(luck);
                        }
                    });
                    run.schedule(point.number, fault);
                    see_through(run)
                },
            )?;
        }
    }
    Ok(())
}

pub(super) fn fill_the_disk(injector: &mut Injector<'_>) -> Outcome {
    for point in rehearse(injector)?.into_iter().filter(|point| point.op == Op::Write) {
        for room in [0, injector.rng.u64(1..100)] {
            let story = format_args!("{room} bytes are free at {point}");
            injector.inject(Situation::FullDisk, story, |injector| {
                let run = FaultyRun::new(injector);
                run.disk.hide_free_space();
                run.disk.before_each_call(move |disk, call| {
                    if call.number == point.number {
                        disk.set_capacity(disk.used_bytes() + room);
                    }
                });
                see_through(run)
            })?;
        }
    }
    Ok(())
}

/// The calls of the case when nothing fails.
fn rehearse(injector: &mut Injector<'_>) -> Outcome<Vec<Point>> {
    let mut run = FaultyRun::new(injector);
    run.disk.start_log();
    run.run_to_the_end()?;
    Ok(run.disk.take_log().into_iter().filter_map(|entry| entry.into_call()).collect())
}

/// Takes a run whose fault is arranged, and then has the store recover on a mended disk.
fn see_through(mut run: FaultyRun<'_, '_>) -> Outcome {
    run.open()?;
    let (mut watched, mut last) = (0, None);
    for index in 0..run.injector.case.steps.len() {
        run.step(index)?;
        let now = Some(run.commits);
        if run.disk.counts().faults > 0 && watched < WATCHED_COMMITS && last != now {
            (watched, last) = (watched + 1, now);
            cut_power(&mut run, format_args!("the power fails after step {}", index + 1))?;
        }
    }
    run.close()?;
    cut_power(&mut run, format_args!("the power fails after the last close"))?;

    // Reads may still show what a failed sync lost, and a recovery must not build on that.
    run.disk.repair();
    after("the store is reopened", || run.open())?;
    cut_power(&mut run, format_args!("the store is reopened, and the power fails"))
}

fn cut_power(run: &mut FaultyRun<'_, '_>, story: std::fmt::Arguments<'_>) -> Outcome {
    after(story, || run.injector.cut_power(&run.disk, &run.judge))
}
