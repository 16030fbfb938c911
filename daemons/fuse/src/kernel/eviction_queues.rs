//! The order in which evictions are carried out, and the number of threads that do it.
//!
//! Evicting a name waits for its directory's lock, and evicting a page for the page's. So each inode has a queue
//! of its own, which one thread at a time works through. A queue that no thread has taken yet is *ready*.
//! One thread takes the ready queues in turn. If it is held up, a *watcher* notices and adds more.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use cpfs_layout::InodeNumber;

/// What must be started because an eviction has been queued.
#[derive(Debug, PartialEq, Eq)]
pub enum Start {
    Nothing,
    /// A thread that calls [`EvictionQueues::next`] until it returns `None`.
    Thread,
    /// A task that calls [`EvictionQueues::watch`] at intervals until it returns `None`.
    Watcher,
}

/// The evictions that have yet to begin, and the count of threads that work on them.
pub struct EvictionQueues<Eviction> {
    /// An inode is here for as long as it is in `ready`, or a thread is working through its queue.
    queues: HashMap<InodeNumber, VecDeque<Eviction>>,
    /// The inodes whose queues wait for a thread, from the oldest.
    ready: VecDeque<InodeNumber>,
    /// How often a thread has turned to `ready`. While this stands still, every thread is held up.
    turns: u64,
    /// The value of `turns` when the watcher last looked, if there is a watcher.
    watched_turns: Option<u64>,
    /// The threads that have been asked for and have not ended. It is not 0 while there is any queue.
    threads: usize,
}

impl<Eviction> EvictionQueues<Eviction> {
    pub fn new() -> Self {
        Self { queues: HashMap::new(), ready: VecDeque::new(), turns: 0, watched_turns: None, threads: 0 }
    }

    pub fn push(&mut self, inode: InodeNumber, eviction: Eviction) -> Start {
        debug_assert!(self.threads > 0 || self.queues.is_empty(), "a queue was left without a thread");
        match self.queues.entry(inode) {
            Entry::Occupied(queue) => {
                queue.into_mut().push_back(eviction);
                return Start::Nothing;
            }
            Entry::Vacant(place) => {
                place.insert([eviction].into());
            }
        }
        self.ready.push_back(inode);
        if self.threads == 0 {
            self.threads = 1;
            Start::Thread
        } else if self.watched_turns.is_none() {
            self.watched_turns = Some(self.turns);
            Start::Watcher
        } else {
            Start::Nothing
        }
    }

    /// Gives a thread its next eviction. `last` is the inode of its previous one. `None` ends the thread.
    pub fn next(&mut self, last: Option<InodeNumber>) -> Option<(InodeNumber, Eviction)> {
        debug_assert!(self.threads > 0, "an eviction thread was not counted");
        let mut current = last;
        loop {
            if let Some(inode) = current {
                debug_assert!(self.queues.contains_key(&inode), "two threads had the queue of {inode}");
                if let Some(eviction) = self.queues.get_mut(&inode).and_then(VecDeque::pop_front) {
                    return Some((inode, eviction));
                }
                self.queues.remove(&inode);
            }
            current = self.ready.pop_front();
            self.turns += 1;
            if current.is_none() {
                self.threads -= 1;
                return None;
            }
        }
    }

    /// Tells the watcher how many threads to start. `None` ends the watcher.
    ///
    /// When every thread is held up, any ready queue may be held up as well, so the threads double.
    pub fn watch(&mut self) -> Option<usize> {
        debug_assert!(self.watched_turns.is_some(), "there were two watchers");
        if self.ready.is_empty() {
            self.watched_turns = None;
            return None;
        }
        if self.watched_turns != Some(self.turns) {
            self.watched_turns = Some(self.turns);
            return Some(0);
        }
        let added = self.threads.min(self.queues.len().saturating_sub(self.threads));
        self.threads += added;
        Some(added)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: InodeNumber = InodeNumber(2);
    const B: InodeNumber = InodeNumber(3);

    #[test]
    fn one_thread_finishes_an_inodes_queue_before_it_takes_the_next() {
        let mut queues = EvictionQueues::new();
        assert_eq!(queues.push(A, 1), Start::Thread);
        assert_eq!(queues.push(B, 2), Start::Watcher);
        assert_eq!(queues.next(None), Some((A, 1)));
        assert_eq!(queues.push(A, 3), Start::Nothing);
        assert_eq!(queues.next(Some(A)), Some((A, 3)));
        assert_eq!(queues.next(Some(A)), Some((B, 2)));
        assert_eq!(queues.next(Some(B)), None);
        assert_eq!(queues.watch(), None);
        assert_eq!(queues.push(A, 4), Start::Thread);
    }

    #[test]
    fn threads_that_are_held_up_double_until_each_queue_has_one() {
        let mut queues = EvictionQueues::new();
        for inode in 2..9 {
            queues.push(InodeNumber(inode), ());
        }
        let mut started = 1;
        for expected in [1, 2, 3] {
            for _ in 0..started {
                assert!(queues.next(None).is_some());
            }
            assert_eq!(queues.watch(), Some(0), "threads have taken queues since the last look");
            assert_eq!(queues.watch(), Some(expected));
            started = expected;
        }
        assert_eq!(queues.watch(), Some(0));
    }
}
