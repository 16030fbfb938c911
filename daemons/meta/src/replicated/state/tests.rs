//! Commands applied to one shard's rows, with no Raft and no leader.

use cpfs_layout::InodeNumber;
use cpfs_proto::command::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::*;
use rustix::io::Errno;

use super::apply;
use super::writers::{self, Writer};
use crate::replicated::store::{Store, keys};

/// A founded cluster with one volume, on which two sessions are open.
struct State {
    store: Store,
    root: u64,
    last_request: u64,
}

/// The first two sessions.
const ONE: u64 = 2;
const TWO: u64 = 3;

impl State {
    fn new() -> Self {
        let store = Store::open(std::sync::Arc::new(cpfs_disk::MemoryDisk::default()), 0).unwrap();
        let mut state = Self { store, root: 0, last_request: 0 };
        state.run(Kind::Found(Found::default()));
        state.root = state.create_volume("v");
        let open = cpfs_proto::OpenSession { volume: 2, read_only: false };
        assert_eq!([(); 2].map(|()| state.run(Kind::OpenSession(open)).subject), [ONE, TWO]);
        state
    }

    fn create_volume(&self, name: &str) -> u64 {
        let spec = Some(VolumeSpec { name: name.into(), ..VolumeSpec::default() });
        self.run(Kind::CreateVolume(CreateVolume { spec, ..CreateVolume::default() }));
        self.store.rows.read().volume_named(name).unwrap().root
    }

    fn run(&self, kind: Kind) -> Outcome {
        apply(&mut self.store.rows.write(), &Command { kind: Some(kind) }).unwrap()
    }

    fn request(&mut self, session: u64, change: Change) -> Kind {
        self.last_request += 1;
        let count = if let Change::Create(create) = &change { create.spares as usize } else { 0 };
        let spares = vec![Drawn { groups: vec![0], ..Drawn::default() }; count];
        let mutation =
            Some(Mutation { now: Some(Time::default()), change: Some(change), ..Mutation::default() });
        let request = self.last_request;
        let drawn = Some(Drawn { groups: vec![0], ..Drawn::default() });
        Kind::Mutate(SessionMutation {
            session,
            request,
            answered_below: request,
            mutation,
            drawn,
            bucket: 7,
            spares,
        })
    }

    fn mutate(&mut self, session: u64, change: Change) -> std::result::Result<u64, Errno> {
        let request = self.request(session, change);
        let outcome = self.run(request);
        if outcome.errno == 0 { Ok(outcome.subject) } else { Err(Errno::from_raw_os_error(outcome.errno)) }
    }

    fn inode(&self, number: u64) -> Option<Inode> {
        self.store.rows.read().get(&keys::inode(InodeNumber(number))).unwrap()
    }
}

fn create(directory: u64, name: &str, kind: FileKind) -> Change {
    Change::Create(Create {
        directory,
        name: name.to_owned().into(),
        mode: kind as u32 | 0o666,
        ..Create::default()
    })
}

fn begin_write(inode: u64, exclusive: bool) -> Change {
    Change::BeginWrite(BeginWrite { inode, exclusive })
}

#[test]
fn a_repeated_mutation_takes_effect_once_and_not_at_all_after_its_reply_was_seen() {
    let mut state = State::new();
    let request = state.request(ONE, create(state.root, "a", FileKind::File));
    let first = state.run(request.clone());
    assert_eq!((first.errno, &state.run(request.clone())), (0, &first));

    let remove = Remove { directory: state.root, name: "a".into(), ..Remove::default() };
    state.mutate(ONE, Change::Remove(remove)).unwrap();
    assert_eq!(state.run(request).errno, Errno::ALREADY.raw_os_error());
    assert_eq!(state.inode(state.root).unwrap().entries, 0);
}

#[test]
fn a_directory_cannot_be_moved_into_itself() {
    let mut state = State::new();
    let outer = state.mutate(ONE, create(state.root, "outer", FileKind::Directory)).unwrap();
    let inner = state.mutate(ONE, create(outer, "inner", FileKind::Directory)).unwrap();
    let from_name = "outer".into();
    let to_name = "x".into();
    let rename = Rename { from_directory: state.root, from_name, to_directory: inner, to_name, mode: 0 };
    assert_eq!(state.mutate(TWO, Change::Rename(rename)), Err(Errno::INVAL));
}

#[test]
fn a_session_cannot_reach_another_volume() {
    let mut state = State::new();
    let other = state.create_volume("other");
    assert_eq!(state.mutate(ONE, create(other, "a", FileKind::File)), Err(Errno::STALE));
}

#[test]
fn a_dead_writers_file_takes_no_new_writer_until_it_is_recovered_and_cut() {
    let mut state = State::new();
    let inode = state.mutate(ONE, create(state.root, "a", FileKind::File)).unwrap();
    state.mutate(ONE, begin_write(inode, true)).unwrap();
    assert_eq!(state.mutate(TWO, begin_write(inode, false)), Err(Errno::AGAIN));
    state.run(Kind::CloseSession(ONE));
    assert_eq!(state.mutate(TWO, begin_write(inode, false)), Err(Errno::AGAIN));

    let written = Some(Written { end: 1 << 17, mtime: None, allocated: 1 << 20 });
    state.run(Kind::Recovered(Recovered { inode, lease_generation: 1, written, copy: 0 }));
    assert_eq!(state.inode(inode).unwrap().size, 1 << 17);
    assert_eq!(state.mutate(TWO, begin_write(inode, true)), Err(Errno::AGAIN));
    state.run(Kind::Cleared(Cleared {
        inode,
        lease_generation: 2,
        allocated: 1 << 17,
        outdated: Vec::new(),
    }));
    state.mutate(TWO, begin_write(inode, true)).unwrap();
    assert_eq!(state.inode(inode).unwrap().lease_generation, 3);
}

#[test]
fn a_deleted_volume_is_reaped_to_the_last_inode() {
    let mut state = State::new();
    let directory = state.mutate(ONE, create(state.root, "d", FileKind::Directory)).unwrap();
    let files: Vec<_> = (0..1500)
        .map(|name| state.mutate(ONE, create(directory, &name.to_string(), FileKind::File)).unwrap())
        .collect();
    state
        .mutate(ONE, Change::Link(Entry { directory: state.root, name: "twin".into(), inode: files[0] }))
        .unwrap();
    let delete = |session| Kind::DeleteVolume(VolumeName { name: "v".into(), session });
    state.run(Kind::CloseSession(TWO));
    assert_eq!(state.run(delete(Some(TWO))).errno, Errno::AGAIN.raw_os_error());
    state.run(delete(Some(ONE)));
    for _ in 0..5 {
        let orphans = state.store.rows.read().scan(keys::orphans(0), usize::MAX).unwrap();
        state.run(Kind::Reap(Reap {
            inodes: orphans.iter().map(|(key, _)| key.inode().0).collect(),
            removed: Vec::new(),
        }));
    }
    assert!(files.iter().chain([&directory, &state.root]).all(|inode| state.inode(*inode).is_none()));
    assert!(state.store.rows.read().scan(keys::sessions(), 1).unwrap().is_empty());
}

#[test]
fn a_listing_in_pages_has_each_name_once() {
    let mut state = State::new();
    for name in 0..2500 {
        state.mutate(ONE, create(state.root, &name.to_string(), FileKind::Fifo)).unwrap();
    }
    let root = state.inode(state.root).unwrap();
    let mut names = Vec::new();
    let mut page = Listing::default();
    while !page.complete {
        page =
            state.store.rows.read().list(&root, page.entries.last().map_or(0, |last| last.cookie)).unwrap();
        names.extend(
            page.entries.iter().map(|entry| str::from_utf8(&entry.name).unwrap().parse::<u32>().unwrap()),
        );
    }
    names.sort();
    assert_eq!(names, (0..2500).collect::<Vec<_>>());
}

#[test]
fn a_created_group_goes_only_when_it_is_retiring_empty_and_not_the_last() {
    let mut state = State::new();
    let created = |state: &State, uuid: &str| {
        let roster = Some(Roster { epoch: 2, disks: vec!["disk".into(); 5], ..Roster::default() });
        assert_eq!(
            state.run(Kind::SetRoster(SetRoster { group_uuid: uuid.into(), from_epoch: 1, roster })).errno,
            0
        );
    };
    let retire =
        |state: &State, group, retiring| state.run(Kind::SetRetiring(Retirement { group, retiring }));
    let is_refused = |state: &State| state.run(Kind::RemoveGroup(0)).errno == Errno::BUSY.raw_os_error();
    created(&state, "");
    retire(&state, 0, true);
    assert!(is_refused(&state));

    state.run(Kind::SetGroupCount(GroupUuids { uuids: vec![String::new(), "heir".into()] }));
    created(&state, "heir");
    let file = state.mutate(ONE, create(state.root, "file", FileKind::File)).unwrap();
    let remove = Remove { directory: state.root, name: "file".into(), ..Remove::default() };
    state.mutate(ONE, Change::Remove(remove)).unwrap();
    assert!(is_refused(&state));

    state.run(Kind::Reap(Reap { inodes: vec![file], removed: Vec::new() }));
    retire(&state, 0, false);
    assert!(is_refused(&state));
    retire(&state, 0, true);
    assert_eq!(state.run(Kind::RemoveGroup(0)).errno, 0);
    assert_eq!(state.mutate(ONE, create(state.root, "late", FileKind::File)), Err(Errno::AGAIN));
}

#[test]
fn a_preallocated_inode_is_named_once_and_only_by_its_session_and_a_bad_name_does_not_keep_that_from_ending()
{
    let mut state = State::new();
    let directory = state.root;
    let mode = FileKind::File as u32 | 0o640;
    let first = Create { directory, name: "first".into(), mode, write: true, spares: 3, ..Create::default() };
    let request = state.request(ONE, Change::Create(first));
    let spares = state.run(request).spares;
    let naming = |session, names: &[(&'static str, usize)]| {
        let creation = |(name, spare): &(&'static str, usize)| Creation {
            entry: Some(Entry { directory, name: (*name).into(), inode: spares[*spare] }),
            time: Some(Time { seconds: 5, nanoseconds: 0 }),
        };
        Creations { session, creations: names.iter().map(creation).collect() }
    };
    assert_eq!(state.mutate(TWO, Change::Creations(naming(ONE, &[("stolen", 0)]))), Err(Errno::STALE));
    state.mutate(TWO, Change::Creations(naming(TWO, &[("stolen", 0)]))).unwrap();
    state.mutate(ONE, Change::Creations(naming(ONE, &[("a", 0)]))).unwrap();
    let creations = Some(naming(ONE, &[("a", 0), ("again", 0), ("x/y", 1), ("first", 1), ("b", 2)]));
    state.run(Kind::Bequeath(Bequest { creations, closes: true }));

    let named =
        |name: &str| state.store.rows.read().look_up(InodeNumber(directory), name.as_bytes()).unwrap();
    assert_eq!(
        ["stolen", "a", "again", "b"].map(named),
        [None, Some(InodeNumber(spares[0])), None, Some(InodeNumber(spares[2]))]
    );
    let inodes: Vec<_> = spares.iter().map(|spare| state.inode(*spare).unwrap()).collect();
    assert_eq!(inodes.iter().map(|inode| inode.links).collect::<Vec<_>>(), [1, 0, 1]);
    assert_eq!((inodes[2].mode, inodes[2].mtime.unwrap().seconds), (mode, 5));
    assert_eq!(writers::of(&inodes[2]).collect::<Vec<_>>(), [Writer::Lost]);
}
