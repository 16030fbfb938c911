//! What a seed chooses for a round.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::call::{Call, Inode, Kind, Place, Rename};
use super::model::Tree;
use super::walk::apply;

/// The directories that every path begins with, and their labels. No racing call moves or removes them.
const FIXED_DIRECTORIES: [(Place, u32); 2] = [("a", 0o701), ("b", 0o702)];

/// The lowest label of the other inodes that are there before the race.
const FIRST_SETUP_LABEL: u32 = 0o710;

/// The paths that calls act on. They are few, so that calls collide.
pub const PLACES: [Place; 8] = ["a/x", "a/y", "a/z", "b/x", "b/y", "a/x/n", "a/y/n", "b/x/n"];

/// How many of the places, from the first, are directly in a fixed directory.
const SHALLOW_PLACES: usize = 5;

/// The choices for one round.
pub struct Plan {
    /// The calls that make the tree, all of which must succeed.
    pub setup: Vec<Call>,
    /// The mount that makes them.
    pub setup_mount: usize,
    /// The tree that they make.
    pub tree: Tree,
    /// What each mount reads before the race.
    pub warming: [Warming; 2],
    pub racers: Vec<Racer>,
}

/// A way to fill a mount's caches.
pub enum Warming {
    WholeTree,
    Lookups(Vec<Place>),
}

/// A thread in the race.
pub struct Racer {
    pub mount: usize,
    /// Each call, after the time to sleep before it.
    pub calls: Vec<(Duration, Call)>,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        let mut chooser = Chooser { random: StdRng::seed_from_u64(seed), tree: Tree::default() };
        if seed.is_multiple_of(2) { chooser.same_rename() } else { chooser.any_calls() }
    }
}

/// The source of a plan's choices.
struct Chooser {
    random: StdRng,
    /// The tree before the race, by which most calls are chosen to have something to act on.
    tree: Tree,
}

impl Chooser {
    /// Both mounts make the same rename onto a free name, as workers do to claim a job. Only one may win.
    ///
    /// Neither has looked up the target. So the loser's kernel may find the source, wait for the server
    /// to look up the target, and find the same inode there.
    fn same_rename(&mut self) -> Plan {
        let mut places = PLACES[..SHALLOW_PLACES].to_vec();
        places.shuffle(&mut self.random);
        let source = places[0];
        let variety = self.pick(&[Rename::Plain, Rename::Plain, Rename::Plain, Rename::NoReplace]);
        let call = Call::Rename(source, places[1], variety);
        let inode = Inode { kind: self.kind(), label: FIRST_SETUP_LABEL };
        let setup = self.build_tree(vec![Call::Make(source, inode)]);
        let looked_up = if self.random.random_bool(0.5) { vec![source] } else { Vec::new() };
        let racers = vec![
            Racer { mount: 0, calls: vec![(Duration::ZERO, call)] },
            Racer { mount: 1, calls: vec![(self.delay(1500), call)] },
        ];
        Plan {
            setup,
            setup_mount: self.random.random_range(0..2),
            tree: self.tree.clone(),
            warming: [Warming::Lookups(looked_up.clone()), Warming::Lookups(looked_up)],
            racers,
        }
    }

    /// A random tree, with calls of every kind.
    fn any_calls(&mut self) -> Plan {
        let mut calls = Vec::new();
        for (label, place) in (FIRST_SETUP_LABEL..).zip(PLACES) {
            match self.random.random_range(0..10) {
                0..6 => calls.push(Call::Make(place, Inode { kind: self.kind(), label })),
                6..8 => calls.push(Call::Link(self.pick(&PLACES), place)),
                _ => {}
            }
        }
        let setup = self.build_tree(calls);
        Plan {
            setup,
            setup_mount: self.random.random_range(0..2),
            tree: self.tree.clone(),
            warming: [self.warming(), self.warming()],
            racers: self.racers(),
        }
    }

    /// Makes the fixed directories in the model, and then tries these calls. Returns all that succeeded.
    fn build_tree(&mut self, wanted: Vec<Call>) -> Vec<Call> {
        let mut calls = Vec::new();
        for (place, label) in FIXED_DIRECTORIES {
            calls.push(Call::Make(place, Inode { kind: Kind::Directory, label }));
        }
        calls.extend(wanted);
        calls.retain(|call| apply(*call, &mut self.tree).is_ok());
        calls
    }

    fn warming(&mut self) -> Warming {
        if self.random.random_bool(0.4) {
            return Warming::WholeTree;
        }
        Warming::Lookups(PLACES.into_iter().filter(|_| self.random.random_bool(0.5)).collect())
    }

    /// Two to four threads, each with one or two calls of any kind.
    fn racers(&mut self) -> Vec<Racer> {
        let places = if self.random.random_bool(0.3) { &PLACES } else { &PLACES[..SHALLOW_PLACES] };
        let longest_delay_micros = self.pick(&[1, 500, 2000, 2000]);
        // At most eight calls race. Their labels use only the owner's bits of a mode, which a umask spares.
        let mut labels = (0..=0o700).step_by(0o100);
        let mut racers: Vec<Racer> = Vec::new();
        for index in 0..self.random.random_range(2..=4) {
            let mut calls = Vec::new();
            for turn in 0..self.random.random_range(1..=2) {
                let label = labels.next().unwrap();
                // The racer before this one is on the other mount.
                let call = match racers.last().and_then(|rival| rival.calls.get(turn)) {
                    Some(&(_, rival)) if self.random.random_bool(0.5) => self.contest(rival, label),
                    _ => self.call(places, label),
                };
                calls.push((self.delay(longest_delay_micros), call));
            }
            racers.push(Racer { mount: index % 2, calls });
        }
        racers
    }

    fn call(&mut self, places: &[Place], label: u32) -> Call {
        let (present, mut absent) = self.present_and_absent(places);
        let source = self.pick_with_bias(places, &present, 0.8);
        let mut others = places.to_vec();
        others.retain(|place| *place != source);
        absent.retain(|place| *place != source);
        let target = self.pick_with_bias(&others, &absent, 0.4);
        match self.random.random_range(0..20) {
            0..6 => Call::Rename(source, target, Rename::Plain),
            6..8 => Call::Rename(source, target, Rename::NoReplace),
            8..11 => Call::Rename(source, target, Rename::Exchange),
            11..13 => Call::Link(source, target),
            13..15 => Call::Unlink(source),
            15..17 => Call::Rmdir(source),
            _ => Call::Make(target, Inode { kind: self.kind(), label }),
        }
    }

    /// A call on the same names as a rival's: most often the very same call.
    fn contest(&mut self, rival: Call, label: u32) -> Call {
        match rival {
            Call::Make(place, _) => Call::Make(place, Inode { kind: self.kind(), label }),
            Call::Rename(from, to, variety) if self.random.random_bool(0.2) => {
                Call::Rename(to, from, variety)
            }
            _ => rival,
        }
    }

    /// Divides places by whether they exist before the race.
    fn present_and_absent(&self, places: &[Place]) -> (Vec<Place>, Vec<Place>) {
        let listing = self.tree.listing();
        places.iter().partition(|place| listing.contains_key(**place))
    }

    /// With this probability a favourite, if there is one. Otherwise any of the places.
    fn pick_with_bias(&mut self, places: &[Place], favourites: &[Place], probability: f64) -> Place {
        if !favourites.is_empty() && self.random.random_bool(probability) {
            return self.pick(favourites);
        }
        self.pick(places)
    }

    fn delay(&mut self, longest_micros: u64) -> Duration {
        Duration::from_micros(self.random.random_range(0..longest_micros))
    }

    fn kind(&mut self) -> Kind {
        self.pick(&[Kind::File, Kind::File, Kind::Directory, Kind::Directory, Kind::Symlink])
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }
}
