//! Playing one round on real mounts.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::time::Instant;
use std::{io, thread};

use super::call::{Call, Kind};
use super::history::{Event, History};
use super::listing::{list, look_up};
use super::plan::{Plan, Racer, Warming};

/// Plays a plan in a new directory, whose path on each mount is in `roots`. An error is from before the race.
pub fn play(plan: &Plan, roots: &[PathBuf; 2]) -> io::Result<History> {
    set_up(&plan.setup, &roots[plan.setup_mount])?;
    for (warming, root) in plan.warming.iter().zip(roots) {
        warm(warming, root)?;
    }
    let events = race(&plan.racers, roots);
    Ok(History { before: plan.tree.clone(), events, after: [list(&roots[0]), list(&roots[1])] })
}

fn set_up(calls: &[Call], root: &Path) -> io::Result<()> {
    fs::create_dir(root)?;
    for &call in calls {
        call.perform(root).map_err(|errno| io::Error::other(format!("{call:?}: {errno}")))?;
        // The umask may have taken bits from the label.
        if let Call::Make(place, inode) = call
            && inode.kind != Kind::Symlink
        {
            fs::set_permissions(root.join(place), Permissions::from_mode(inode.label))?;
        }
    }
    Ok(())
}

fn warm(warming: &Warming, root: &Path) -> io::Result<()> {
    match warming {
        Warming::WholeTree => {
            list(root)?;
        }
        Warming::Lookups(places) => {
            for place in places {
                look_up(root, place)?;
            }
        }
    }
    Ok(())
}

fn race(racers: &[Racer], roots: &[PathBuf; 2]) -> Vec<Event> {
    let barrier = Barrier::new(racers.len());
    let origin = Instant::now();
    let mut events = Vec::new();
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for racer in racers {
            threads.push(scope.spawn(|| {
                barrier.wait();
                run(racer, &roots[racer.mount], origin)
            }));
        }
        for thread in threads {
            events.extend(thread.join().unwrap());
        }
    });
    events.sort_by_key(|event| event.start);
    events
}

fn run(racer: &Racer, root: &Path, origin: Instant) -> Vec<Event> {
    let mut events = Vec::new();
    for &(delay, call) in &racer.calls {
        thread::sleep(delay);
        let start = origin.elapsed();
        let outcome = call.perform(root);
        let end = origin.elapsed();
        events.push(Event { mount: racer.mount, call, start, end, outcome });
    }
    events
}
