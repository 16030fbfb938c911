//! Chooses the calls that run one at a time.
//!
//! A call may be one that its descriptor does not allow, since the errors must match too.

use super::call::{
    Access, Allocation, Call, Copier, Extra, FILES, LockKind, LockOwner, Mode, PAGE, Place, STRIPE, Target,
    View,
};
use super::comparison::WORKERS;
use super::program::{Descriptor, Mapped, Program};

/// The slots of each worker that steps fill. Rounds use later ones.
pub const DESCRIPTOR_SLOTS: usize = 4;
pub const MAPPING_SLOTS: usize = 2;

/// The file that gets `flock`. The other gets `fcntl` locks, because on CPFS the two kinds conflict.
const FLOCK_FILE: usize = 0;

/// Takes one random step, or now and then a short run of them.
pub fn take_one(program: &mut Program) {
    let descriptors: Vec<_> = program.descriptors.values().copied().collect();
    let mappings: Vec<_> = program.mappings.values().copied().collect();
    if descriptors.is_empty() || program.dice.one_in(12) {
        open(program);
    } else if program.dice.one_in(80) {
        store_into_hole(program);
    } else if !mappings.is_empty() && program.dice.one_in(4) {
        let mapped = program.dice.pick(&mappings);
        let call = mapping_call(program, mapped);
        program.step(mapped.worker, mapped.file, call);
    } else {
        let descriptor = program.dice.pick(&descriptors);
        let call = descriptor_call(program, descriptor);
        program.step(descriptor.worker, descriptor.file, call);
    }
}

fn open(program: &mut Program) {
    let dice = &mut program.dice;
    let access = dice.pick(&[Access::ReadOnly, Access::WriteOnly, Access::ReadWrite, Access::ReadWrite]);
    let extra = match dice.within(0..16) {
        0..3 => Some(Extra::Append),
        3..6 if program.features.direct => Some(Extra::Direct),
        6 if access != Access::ReadOnly => Some(Extra::Truncate),
        7 => Some(Extra::Sync),
        _ => None,
    };
    let worker = dice.index(WORKERS);
    let fd = dice.index(DESCRIPTOR_SLOTS);
    let file = dice.index(FILES);
    program.step(worker, file, Call::Open { fd, file, mode: Mode { access, extra } });
}

/// Makes a hole, stores into it, and has another worker look for data before anything is written back.
/// Single steps would seldom come in this order.
pub fn store_into_hole(program: &mut Program) {
    let dice = &mut program.dice;
    let storer = dice.index(WORKERS);
    let seeker = (storer + 1) % WORKERS;
    let file = dice.index(FILES);
    let fd = dice.index(DESCRIPTOR_SLOTS);
    let map = dice.index(MAPPING_SLOTS);
    let size = dice.span;
    let hole_start = if dice.one_in(2) { 0 } else { dice.within(0..size) };
    let at = dice.within(hole_start..size);
    let length = dice.length().min(size - at);
    let fill = dice.fill();
    let seeker_access = dice.pick(&[Access::ReadOnly, Access::WriteOnly, Access::ReadWrite]);
    let view = View { at: 0, length: size, shared: true, writable: true };

    program.step(seeker, file, Call::Open { fd, file, mode: Mode { access: seeker_access, extra: None } });
    program.step(
        storer,
        file,
        Call::Open { fd, file, mode: Mode { access: Access::ReadWrite, extra: None } },
    );
    program.step(storer, file, Call::Truncate { fd, size: hole_start });
    program.step(storer, file, Call::Truncate { fd, size });
    program.step(storer, file, Call::Map { map, fd, view });
    program.step(storer, file, Call::Store { map, at, length, fill });
    program.step(seeker, file, Call::FindData { fd, from: 0 });
}

fn descriptor_call(program: &mut Program, descriptor: Descriptor) -> Call {
    let fd = descriptor.fd;
    let size = program.comparison.size(descriptor.file);
    let dice = &mut program.dice;
    let at = dice.offset(size);
    let length = dice.length();
    let fill = dice.fill();
    match dice.within(0..100) {
        0..36 => read_or_write(program, descriptor, at, length),
        36..38 if !descriptor.is_direct() => Call::SpliceIn { fd, at, length: length.min(PAGE), fill },
        38..46 if !descriptor.is_direct() => copy(program, descriptor, at, length),
        46..50 => Call::Truncate { fd, size: at },
        50..56 => Call::Allocate { fd, how: allocation(program), at, length },
        56..58 => Call::Seek { fd, to: Target::Start(at) },
        58..60 => Call::Seek { fd, to: Target::End(dice.pick(&[0, 0, 1, -1]) * length.cast_signed()) },
        60 => Call::Seek { fd, to: Target::Current(-length.cast_signed()) },
        61..69 => Call::FindData { fd, from: dice.pick(&[0, 0, at]) },
        69..71 => Call::Sync { fd, data_only: dice.one_in(2) },
        71..73 => Call::Dup { fd, to: dice.index(DESCRIPTOR_SLOTS) },
        73..75 => Call::Close { fd },
        // An append would be out of line with the pages, which `O_DIRECT` does not allow.
        75..78 if !descriptor.is_direct() => Call::SetAppend { fd, append: dice.one_in(2) },
        78..85 => Call::Map { map: dice.index(MAPPING_SLOTS), fd, view: view(program, at) },
        85..97 => lock(program, descriptor),
        _ => Call::Size { fd },
    }
}

fn read_or_write(program: &mut Program, descriptor: Descriptor, at: u64, mut length: u64) -> Call {
    let dice = &mut program.dice;
    let fd = descriptor.fd;
    let mut at = Some(at);
    if descriptor.is_direct() {
        at = at.map(|at| at / PAGE * PAGE);
        length = length.next_multiple_of(PAGE);
    } else if dice.one_in(3) {
        at = None;
    }
    let reads = match descriptor.mode.access {
        Access::ReadOnly => !dice.one_in(10),
        Access::WriteOnly => dice.one_in(10),
        Access::ReadWrite => dice.one_in(2),
    };
    if reads { Call::Read { fd, at, length } } else { Call::Write { fd, at, length, fill: dice.fill() } }
}

/// One of the same worker's descriptors, and most often one that can read.
fn copy_source(program: &mut Program, target: Descriptor) -> Descriptor {
    let mut choices: Vec<_> = program.descriptors.values().copied().collect();
    choices.retain(|other| other.worker == target.worker && !other.is_direct());
    choices.retain(|other| other.mode.access != Access::WriteOnly);
    if choices.is_empty() || program.dice.one_in(10) { target } else { program.dice.pick(&choices) }
}

fn copy(program: &mut Program, target: Descriptor, at: u64, length: u64) -> Call {
    let source = copy_source(program, target);
    let size = program.comparison.size(source.file);
    let from = Place { fd: source.fd, at: program.dice.offset(size) };
    let mut to = Place { fd: target.fd, at };
    // What an overlapping copy leaves depends on the size of its pieces.
    if source.file == target.file && from.at.abs_diff(to.at) < length {
        to.at = from.at + length;
    }
    let by = program.dice.pick(&[Copier::Splice, Copier::Sendfile, Copier::CopyFileRange]);
    Call::Copy { by, from, to, length }
}

fn allocation(program: &mut Program) -> Allocation {
    let mut choices = vec![Allocation::Grow, Allocation::KeepSize, Allocation::Punch, Allocation::Punch];
    if program.features.zero_range {
        choices.extend([Allocation::Zero, Allocation::ZeroKeepSize]);
    }
    program.dice.pick(&choices)
}

/// Either the whole file, with room for it to grow, or a window near `at`.
fn view(program: &mut Program, at: u64) -> View {
    let dice = &mut program.dice;
    let shared = !dice.one_in(4);
    let writable = !dice.one_in(6);
    if dice.one_in(2) {
        View { at: 0, length: dice.span + 4 * STRIPE, shared, writable }
    } else {
        View { at: at / PAGE * PAGE, length: dice.length().next_multiple_of(PAGE), shared, writable }
    }
}

/// Locks fall within a few bytes, so that they often meet.
fn lock(program: &mut Program, descriptor: Descriptor) -> Call {
    let dice = &mut program.dice;
    let fd = descriptor.fd;
    let kind = dice.pick(&[LockKind::Shared, LockKind::Exclusive, LockKind::Unlocked]);
    let at = dice.within(0..12);
    let length = dice.within(0..8);
    if descriptor.file == FLOCK_FILE {
        Call::Flock { fd, kind }
    } else if dice.one_in(3) {
        let kind = dice.pick(&[LockKind::Shared, LockKind::Exclusive]);
        Call::TestLock { fd, kind, at, length: dice.pick(&[1, length]) }
    } else {
        Call::Lock { fd, owner: dice.pick(&[LockOwner::Process, LockOwner::Description]), kind, at, length }
    }
}

/// Loads and stores stay within the file: what lies past its end is not defined.
fn mapping_call(program: &mut Program, mapped: Mapped) -> Call {
    let Mapped { map, view, file, .. } = mapped;
    let size = program.comparison.size(file);
    let usable = view.at..size.min(view.at + view.length);
    let dice = &mut program.dice;
    if usable.is_empty() || dice.one_in(8) {
        return dice.pick(&[Call::SyncMap { map }, Call::Unmap { map }]);
    }
    let mut at = dice.offset(size);
    if !usable.contains(&at) || dice.one_in(4) {
        at = dice.within(usable.clone());
    }
    let length = dice.length().min(usable.end - at);
    if view.writable && !dice.one_in(3) {
        Call::Store { map, at, length, fill: dice.fill() }
    } else {
        Call::Load { map, at, length }
    }
}
