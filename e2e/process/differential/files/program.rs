//! What a running program has open, which decides the calls that it can make next.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use rustix::fs::fallocate;

use super::call::{Access, Allocation, Call, Extra, FILES, Mode, PAGE, Summary, View, path_of};
use super::comparison::{Comparison, WORKERS};
use super::dice::Dice;
use super::open_files::{flags_of, open};

/// A descriptor that a worker has open.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub worker: usize,
    pub fd: usize,
    pub file: usize,
    pub mode: Mode,
}

impl Descriptor {
    pub fn is_direct(self) -> bool {
        self.mode.extra == Some(Extra::Direct)
    }
}

/// A mapping that a worker has.
#[derive(Clone, Copy)]
pub struct Mapped {
    pub worker: usize,
    pub map: usize,
    pub file: usize,
    pub view: View,
}

/// The features that the reference may lack, as tmpfs does. A program uses only those that it has.
pub struct Features {
    pub direct: bool,
    pub zero_range: bool,
}

impl Features {
    fn of(directory: &Path) -> Self {
        let path = directory.join("probe");
        let plain = open(&path, Mode { access: Access::ReadWrite, extra: None }).unwrap();
        let direct = open(&path, Mode { access: Access::ReadWrite, extra: Some(Extra::Direct) }).is_ok();
        let zero_range = fallocate(&plain, flags_of(Allocation::Zero), 0, PAGE).is_ok();
        fs::remove_file(&path).unwrap();
        Self { direct, zero_range }
    }
}

/// One seed's run.
pub struct Program {
    pub dice: Dice,
    pub comparison: Comparison,
    pub features: Features,
    /// By worker and slot.
    pub descriptors: BTreeMap<(usize, usize), Descriptor>,
    /// By worker and slot.
    pub mappings: BTreeMap<(usize, usize), Mapped>,
}

impl Program {
    /// Makes the files, as holes, and has each worker open them.
    pub fn new(seed: u64, comparison: Comparison) -> Self {
        let mut program = Self {
            dice: Dice::new(seed),
            features: Features::of(&comparison.reference_directory),
            comparison,
            descriptors: BTreeMap::new(),
            mappings: BTreeMap::new(),
        };
        for file in 0..FILES {
            for worker in 0..WORKERS {
                let access = program.dice.pick(&[Access::ReadWrite, Access::WriteOnly]);
                program.step(worker, file, Call::Open { fd: file, file, mode: Mode { access, extra: None } });
            }
            program.step(0, file, Call::Truncate { fd: file, size: program.dice.span });
        }
        program
    }

    /// Makes a call on both sides, and notes what it opened, closed and touched.
    pub fn step(&mut self, worker: usize, file: usize, call: Call) {
        let exists = path_of(&self.comparison.reference_directory, file).exists();
        let old_size = if exists { self.comparison.size(file) } else { 0 };
        let summary = self.comparison.step(worker, file, call);
        if summary.error.is_none() {
            self.note_slots(worker, file, call);
            self.note_touched(file, call, &summary, old_size);
        }
    }

    pub fn close_everything(&mut self) {
        for Descriptor { worker, fd, file, .. } in self.descriptors.clone().into_values() {
            self.step(worker, file, Call::Close { fd });
        }
        for Mapped { worker, map, file, .. } in self.mappings.clone().into_values() {
            self.step(worker, file, Call::Unmap { map });
        }
    }

    fn note_slots(&mut self, worker: usize, file: usize, call: Call) {
        match call {
            Call::Open { fd, mode, .. } => {
                self.descriptors.insert((worker, fd), Descriptor { worker, fd, file, mode });
            }
            Call::Dup { fd, to } => {
                let original = self.descriptors[&(worker, fd)];
                self.descriptors.insert((worker, to), Descriptor { fd: to, ..original });
            }
            Call::Close { fd } => {
                self.descriptors.remove(&(worker, fd));
            }
            Call::Map { map, view, .. } => {
                self.mappings.insert((worker, map), Mapped { worker, map, file, view });
            }
            Call::Unmap { map } => {
                self.mappings.remove(&(worker, map));
            }
            _ => {}
        }
    }

    fn note_touched(&mut self, file: usize, call: Call, summary: &Summary, old_size: u64) {
        let size = self.comparison.size(file);
        let count = summary.value;
        let bytes = match call {
            // A write that grows the file ends at the new size, even an append that named another offset.
            Call::Write { .. } if size > old_size => size - count..size,
            Call::Write { at: Some(at), .. } => at..at + count,
            Call::Write { at: None, .. } => summary.offset.unwrap() - count..summary.offset.unwrap(),
            Call::Copy { to, .. } => to.at..to.at + count,
            Call::Allocate { how: Allocation::Punch, .. } => return,
            Call::Allocate { at, length, .. }
            | Call::SpliceIn { at, length, .. }
            | Call::Load { at, length, .. }
            | Call::Store { at, length, .. } => at..at + length,
            _ => return,
        };
        self.comparison.touch(file, bytes);
    }
}
