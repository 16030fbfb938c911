//! Chooses the rounds, in which all the workers change the same pages at once.
//!
//! A round divides a range of a file into small *cells*, and deals them out to the workers in turn. Each
//! cell is changed once, by its owner, so the result does not depend on the timing, and no later change
//! repairs one that was lost. `O_DIRECT` takes no part, because it races with mappings on ext4 too.

use std::ops::Range;

use super::call::{Access, Call, Extra, FILES, Mode, PAGE, View};
use super::comparison::WORKERS;
use super::program::Program;
use super::steps::{DESCRIPTOR_SLOTS, MAPPING_SLOTS};

/// The slots that a round fills. Later steps use what it leaves in them.
const WRITER: usize = DESCRIPTOR_SLOTS;
const READER: usize = DESCRIPTOR_SLOTS + 1;
const MAPPING: usize = MAPPING_SLOTS;

const CELLS_PER_WORKER: u64 = 40;

/// How one worker changes the file in a round.
#[derive(Clone, Copy, Debug)]
enum Role {
    Store,
    Write(Access),
    Splice(Access),
    /// Leaves its cells alone, and adds to the end of the file instead.
    Append(Access),
}

/// The plan of one round.
#[derive(Debug)]
struct Round {
    file: usize,
    cells: Range<u64>,
    cell_length: u64,
    roles: [Role; WORKERS],
    /// The seed of every append. They are all alike, so that their order does not matter.
    append_fill: u64,
}

pub fn play_one(program: &mut Program) {
    let round = Round::choose(program);
    let file = round.file;
    round.prepare(program);

    let mut batches = Vec::new();
    for worker in 0..WORKERS {
        batches.push(round.batch(program, worker));
    }
    program.comparison.round(format!("{round:?}"), &batches);

    let at = round.cells.start;
    let end = if round.appenders() > 0 { program.comparison.size(file) } else { round.cells.end };
    program.comparison.touch(file, at..end);
    program.step(0, file, Call::Read { fd: READER, at: Some(at), length: end - at });
    program.step(0, file, Call::Size { fd: READER });
}

impl Round {
    fn choose(program: &mut Program) -> Self {
        let file = program.dice.index(FILES);
        let size = program.comparison.size(file);
        let dice = &mut program.dice;
        let appends = dice.one_in(3);

        let mut roles = [Role::Store; WORKERS];
        for role in &mut roles {
            let access = dice.pick(&[Access::WriteOnly, Access::WriteOnly, Access::ReadWrite]);
            *role = dice.pick(&[Role::Store, Role::Write(access), Role::Write(access), Role::Splice(access)]);
            if appends && dice.one_in(2) {
                *role = Role::Append(access);
            }
        }
        if appends {
            roles[1] = Role::Append(dice.pick(&[Access::WriteOnly, Access::ReadWrite]));
        }
        if !dice.one_in(8) {
            roles[0] = Role::Store;
        }

        let cell_length = dice.pick(&[1, 3, 13, 120]);
        let start = dice.offset(size);
        let cells = start..start + cell_length * CELLS_PER_WORKER * WORKERS as u64;
        Self { file, cells, cell_length, roles, append_fill: dice.fill() }
    }

    fn appenders(&self) -> usize {
        self.roles.iter().filter(|role| matches!(role, Role::Append(_))).count()
    }

    /// Opens and maps the file, and makes it hold the cells. If there are appends, it ends with the cells.
    fn prepare(&self, program: &mut Program) {
        let file = self.file;
        for (worker, role) in self.roles.into_iter().enumerate() {
            let mode = match role {
                Role::Store => Mode { access: Access::ReadWrite, extra: None },
                Role::Write(access) | Role::Splice(access) => Mode { access, extra: None },
                Role::Append(access) => Mode { access, extra: Some(Extra::Append) },
            };
            program.step(worker, file, Call::Open { fd: WRITER, file, mode });
            let mode = Mode { access: Access::ReadOnly, extra: None };
            program.step(worker, file, Call::Open { fd: READER, file, mode });
            if let Role::Store = role {
                let at = self.cells.start / PAGE * PAGE;
                let view = View { at, length: self.cells.end - at, shared: true, writable: true };
                program.step(worker, file, Call::Map { map: MAPPING, fd: WRITER, view });
            }
        }
        if self.appenders() > 0 || program.comparison.size(file) < self.cells.end {
            program.step(0, file, Call::Truncate { fd: WRITER, size: self.cells.end });
        }
    }

    /// One worker's changes. Among them, it sometimes syncs, or reads back a cell that it has changed.
    fn batch(&self, program: &mut Program, worker: usize) -> Vec<Call> {
        let dice = &mut program.dice;
        let role = self.roles[worker];
        let length = self.cell_length;
        let cell = |turn: u64| self.cells.start + (turn * WORKERS as u64 + worker as u64) * length;
        let reads_back = dice.one_in(2);
        let syncs = dice.one_in(3);
        // With several appenders, the offset after a `write` would depend on the timing. On Linux, a
        // `pwrite` appends too, and leaves the offset alone.
        let append_at = (self.appenders() > 1).then_some(0);

        let mut calls = Vec::new();
        for turn in 0..CELLS_PER_WORKER {
            let at = cell(turn);
            let fill = dice.fill();
            calls.push(match role {
                Role::Store => Call::Store { map: MAPPING, at, length, fill },
                Role::Write(_) => Call::Write { fd: WRITER, at: Some(at), length, fill },
                Role::Splice(_) => Call::SpliceIn { fd: WRITER, at, length, fill },
                Role::Append(_) => Call::Write { fd: WRITER, at: append_at, length, fill: self.append_fill },
            });
            if reads_back && dice.one_in(8) {
                calls.push(Call::Read { fd: READER, at: Some(cell(dice.within(0..turn + 1))), length });
            }
            if syncs && dice.one_in(20) {
                calls.push(match role {
                    Role::Store => Call::SyncMap { map: MAPPING },
                    _ => Call::Sync { fd: WRITER, data_only: true },
                });
            }
        }
        calls
    }
}
