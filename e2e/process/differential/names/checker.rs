//! The search for an order of the calls' steps that explains a history.

use std::collections::HashSet;

use rustix::io::Errno;

use super::call::{Call, Kind};
use super::history::{Event, History};
use super::model::{Tree, Undo};
use super::walk::{Step, Walk};

/// A point in the search: the model after some of the calls' steps.
#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    tree: Tree,
    /// How far each event's call has come, or `None` once it has returned.
    walks: Vec<Option<Walk>>,
    /// For each event, the names that its call has changed.
    undos: Vec<Undo>,
}

/// Whether the model can give every call its outcome, and end with the tree that both mounts listed.
pub fn is_linearizable(history: &History) -> bool {
    let [Ok(listing), Ok(other_listing)] = &history.after else { return false };
    if listing != other_listing {
        return false;
    }
    let walks = history.events.iter().map(|event| Some(Walk::new(event.call, &history.before))).collect();
    let undos = vec![Undo::new(); history.events.len()];
    let mut unexplored = vec![State { tree: history.before.clone(), walks, undos }];
    let mut seen = HashSet::new();
    while let Some(state) = unexplored.pop() {
        if state.walks.iter().all(Option::is_none) && state.tree.listing() == *listing {
            return true;
        }
        // Backwards, so that the earliest call is on top of the stack and is tried first.
        for index in (0..history.events.len()).rev() {
            for view in state.views(&history.events, index) {
                if let Some(next) = state.after_step(&history.events, index, view)
                    && seen.insert(next.clone())
                {
                    unexplored.push(next);
                }
            }
        }
    }
    false
}

impl State {
    /// The trees that an event's next step may see. A kernel walks the old names of a change of its own until that
    /// call returns, though other mounts may see the new ones by then.
    fn views(&self, events: &[Event], index: usize) -> Vec<Tree> {
        let event = &events[index];
        let Some(walk) = &self.walks[index] else { return Vec::new() };
        let mut views = vec![self.tree.clone()];
        if walk.is_walking(event.call) {
            for (other, undo) in events.iter().zip(&self.undos) {
                if other.mount == event.mount && other.end >= event.start && !undo.is_empty() {
                    views.push(self.tree.undone(undo));
                }
            }
        }
        if event.outcome.is_err() {
            views.extend(self.stale_views(events, event, walk));
        }
        views
    }

    /// The trees from which a kernel may refuse a call without asking its mount. It cannot drop a name that another
    /// mount changes while a call of its own holds the directory. No call may succeed in such a tree.
    fn stale_views(&self, events: &[Event], event: &Event, walk: &Walk) -> Vec<Tree> {
        let mut views = Vec::new();
        for (change, undo) in events.iter().zip(&self.undos) {
            let was_busy = events.iter().any(|own| own.mount == event.mount && own.overlaps(change));
            if change.mount == event.mount || !was_busy {
                continue;
            }
            let mut stale = undo.clone();
            stale.retain(|entry, inode| inode.is_some() && Some(*entry) != walk.target(event.call));
            views.push(self.tree.undone(&stale));
            for name in stale {
                views.push(self.tree.undone(&Undo::from([name])));
            }
        }
        views
    }

    /// Whether a call may fail with ESTALE. A kernel gives that when it finds that another mount has just moved a
    /// directory, and another call of its own holds the locks that it needs to follow the move.
    fn may_lose_a_directory(&self, events: &[Event], index: usize) -> bool {
        let event = &events[index];
        let mut is_busy = false;
        let mut has_moved = false;
        for (number, (other, undo)) in events.iter().zip(&self.undos).enumerate() {
            if other.mount == event.mount {
                is_busy |= number != index && other.overlaps(event);
            } else if matches!(other.call, Call::Rename(..)) {
                has_moved |= undo.values().flatten().any(|inode| inode.kind == Kind::Directory);
            }
        }
        is_busy && has_moved
    }

    /// The state after one more step of an event's call, unless the history rules that step out.
    fn after_step(&self, events: &[Event], index: usize, mut view: Tree) -> Option<Self> {
        let event = &events[index];
        let mut walk = self.walks[index].clone()?;
        // A call that really ended before this one began must come first.
        for (other, other_walk) in events.iter().zip(&self.walks) {
            if other.end < event.start && other_walk.is_some() {
                return None;
            }
        }
        let mut next = self.clone();
        if event.outcome == Err(Errno::STALE) && self.may_lose_a_directory(events, index) {
            next.walks[index] = None;
            return Some(next);
        }
        next.walks[index] = match walk.step(event.call, &mut view) {
            Ok(Step::Continues) => Some(walk),
            Ok(Step::Succeeded) if event.outcome.is_ok() => {
                next.undos[index] = view.undo_to(&self.tree);
                next.tree = view;
                None
            }
            Err(errno) if event.outcome == Err(errno) => None,
            _ => return None,
        };
        Some(next)
    }
}

mod tests {
    use std::ops::Range;
    use std::time::Duration;

    use super::super::call::{Inode, Outcome, Place, Rename};
    use super::super::walk::apply;
    use super::*;

    const FILE: Inode = Inode { kind: Kind::File, label: 2 };
    const MOVE: Call = Call::Rename("a/x", "a/y", Rename::Plain);

    /// A tree with one file, which has these names.
    fn tree(names: &[Place]) -> Tree {
        let mut tree = Tree::default();
        apply(Call::Make("a", Inode { kind: Kind::Directory, label: 1 }), &mut tree).unwrap();
        for name in names {
            apply(Call::Make(name, FILE), &mut tree).unwrap();
        }
        tree
    }

    fn event(call: Call, micros: Range<u64>, outcome: Outcome) -> Event {
        let start = Duration::from_micros(micros.start);
        let end = Duration::from_micros(micros.end);
        Event { mount: 0, call, start, end, outcome }
    }

    /// A history in which the file begins as `a/x`, and ends with these names.
    fn history(events: Vec<Event>, names: &[Place]) -> History {
        let listing = tree(names).listing();
        History { before: tree(&["a/x"]), events, after: [Ok(listing.clone()), Ok(listing)] }
    }

    #[test]
    fn only_one_of_two_equal_renames_may_succeed() {
        let race = |outcome| history(vec![event(MOVE, 0..9, outcome), event(MOVE, 1..8, Ok(()))], &["a/y"]);
        assert!(is_linearizable(&race(Err(Errno::NOENT))));
        assert!(!is_linearizable(&race(Ok(()))));
        assert!(!is_linearizable(&race(Err(Errno::STALE))));
    }

    #[test]
    fn a_call_cannot_lose_to_one_that_began_after_it_ended() {
        let events = vec![event(MOVE, 0..1, Err(Errno::NOENT)), event(MOVE, 2..3, Ok(()))];
        assert!(!is_linearizable(&history(events, &["a/y"])));
    }

    #[test]
    fn estale_needs_a_moved_directory_and_a_second_call_on_the_mount() {
        let race = |kind, second_call| {
            let mut before = tree(&[]);
            apply(Call::Make("a/x", Inode { kind, label: 2 }), &mut before).unwrap();
            let mut after = before.clone();
            apply(MOVE, &mut after).unwrap();
            let events = vec![
                Event { mount: 1, ..event(MOVE, 0..3, Ok(())) },
                event(Call::Link("a/x", "a/y"), 1..4, Err(Errno::STALE)),
                event(MOVE, second_call, Err(Errno::NOENT)),
            ];
            History { before, events, after: [Ok(after.listing()), Ok(after.listing())] }
        };
        assert!(is_linearizable(&race(Kind::Directory, 2..5)));
        assert!(!is_linearizable(&race(Kind::Directory, 5..6)));
        assert!(!is_linearizable(&race(Kind::File, 2..5)));
    }

    #[test]
    fn both_mounts_must_list_the_tree_that_the_calls_leave() {
        for mounts in [&[0][..], &[1], &[0, 1]] {
            let mut history = history(vec![event(MOVE, 0..1, Ok(()))], &["a/y"]);
            for &mount in mounts {
                history.after[mount] = Ok(tree(&["a/x"]).listing());
            }
            assert!(!is_linearizable(&history));
        }
    }

    #[test]
    fn a_link_may_find_its_source_before_a_rename_and_its_target_after() {
        let link = Call::Link("a/x", "a/y");
        let race = |micros| {
            history(vec![event(MOVE, 1..2, Ok(())), event(link, micros, Err(Errno::EXIST))], &["a/y"])
        };
        assert!(is_linearizable(&race(0..4)));
        assert!(!is_linearizable(&race(3..4)));
    }

    #[test]
    fn a_stale_name_may_refuse_a_call_on_a_mount_that_was_busy_but_never_let_one_succeed() {
        let race = |busy_micros, call, outcome| {
            let moved = Event { mount: 1, ..event(MOVE, 2..4, Ok(())) };
            let busy = event(Call::Rmdir("a/z"), busy_micros, Err(Errno::NOENT));
            history(vec![busy, moved, event(call, 5..6, outcome)], &["a/y"])
        };
        assert!(is_linearizable(&race(0..3, Call::Rmdir("a/x"), Err(Errno::NOTDIR))));
        assert!(!is_linearizable(&race(0..1, Call::Rmdir("a/x"), Err(Errno::NOTDIR))));
        assert!(!is_linearizable(&race(0..3, MOVE, Ok(()))));
        assert!(!is_linearizable(&race(0..3, Call::Make("a/x", FILE), Err(Errno::EXIST))));
    }

    #[test]
    fn a_mount_may_walk_the_old_name_only_while_it_is_still_renaming() {
        let link = Call::Link("a/x", "a/y");
        let race = |micros| {
            let sees_new = Event { mount: 1, ..event(link, 1..2, Err(Errno::NOENT)) };
            let sees_old = event(link, micros, Err(Errno::EXIST));
            history(vec![event(MOVE, 0..4, Ok(())), sees_new, sees_old], &["a/y"])
        };
        assert!(is_linearizable(&race(3..6)));
        assert!(!is_linearizable(&race(5..6)));
    }
}
