//! Several parities: a group of 2+3, whose deltas the test carries one message at a time.

use cpfs_layout::Code;

use super::*;

/// Its first stripe has its data on roles 0 and 1.
const OWN: InodeNumber = InodeNumber(5);

/// The servers, and the deltas that each has sent to each and that have not arrived.
struct Wide {
    servers: Vec<Server>,
    sent: BTreeMap<(usize, usize), Vec<Delta>>,
    answered: BTreeMap<u64, DataReply>,
    last_ticket: u64,
}

fn role(index: usize) -> Role {
    Role::new(index as u32).unwrap()
}

fn roster(epoch: u64, absences: &[Absence]) -> Roster {
    let code = ErasureCode::of(Code::new(2, 3).unwrap());
    let mut roster = Roster { epoch, code, disks: vec!["disk".to_owned(); 5], ..Roster::default() };
    for absence in absences {
        roster.set_absence(absence.role, Some(*absence));
    }
    roster
}

fn out(role: u32, since: u64) -> Absence {
    Absence { role, since, ..Absence::default() }
}

impl Wide {
    fn new() -> Self {
        let servers = Role::all().map(|role| open(&Arc::default(), role, 2)).collect();
        let mut group = Self { servers, sent: BTreeMap::new(), answered: BTreeMap::new(), last_ticket: 0 };
        group.adopt(&roster(1, &[]));
        group
    }

    fn adopt(&mut self, roster: &Roster) {
        self.sent.clear();
        for index in 0..5 {
            self.servers[index].adopt(roster.clone()).unwrap();
            self.take_outputs(index);
        }
    }

    fn take_outputs(&mut self, from: usize) {
        for output in self.servers[from].finish_batch().unwrap() {
            match output {
                Output::SendDeltas { role, deltas } => _ = self.sent.insert((from, role.index()), deltas),
                Output::Reply { ticket, result } => _ = self.answered.insert(ticket, result.unwrap().0),
                Output::Repair { .. } | Output::Sync { .. } => panic!("nothing is damaged"),
            }
        }
    }

    /// Returns the ticket. Nothing is committed yet.
    fn stage(&mut self, to: usize, operation: Operation, payload: &'static [u8]) -> u64 {
        self.last_ticket += 1;
        let request = Request { ticket: self.last_ticket, operation, payload: Bytes::from_static(payload) };
        assert!(self.servers[to].request(&request, Help::default()).unwrap().is_none());
        self.last_ticket
    }

    fn ask(&mut self, to: usize, operation: Operation, payload: &'static [u8]) -> u64 {
        let ticket = self.stage(to, operation, payload);
        self.take_outputs(to);
        ticket
    }

    fn deliver(&mut self, from: usize, to: usize) {
        let deltas = self.sent.remove(&(from, to)).unwrap();
        let sequence = deltas.last().map_or(0, |delta| delta.sequence);
        let ticket = self.ask(to, Operation::Deltas(self.servers[from].message_of(deltas)), b"");
        self.servers[from].witness(role(to), self.answered[&ticket].commits);
        self.servers[from].delivered(role(to), sequence);
        self.take_outputs(from);
    }

    /// The first byte of each parity.
    fn parities(&mut self) -> [u8; 3] {
        [2, 3, 4].map(|index| self.servers[index].blocks(OWN, 0..1).unwrap()[0].as_ref().unwrap()[0])
    }
}

fn first_byte_of(inode: InodeNumber) -> Operation {
    let stamp = Some(WriteStamp { inode: inode.0, lease_generation: 1, ..WriteStamp::default() });
    Operation::Patch(Patch { stamp, pieces: vec![PatchPiece { offset: 0, length: 1 }], ..Patch::default() })
}

#[test]
fn a_delta_reaches_every_parity_once_though_its_sender_and_its_first_relayer_are_lost() {
    let mut group = Wide::new();
    group.ask(1, first_byte_of(OWN), &[1]);
    group.deliver(1, 2);
    group.adopt(&roster(2, &[out(1, 2)]));
    group.deliver(2, 3);
    assert_eq!(group.parities(), [1, 2, 0]);
    group.adopt(&roster(3, &[out(1, 2), out(2, 3)]));
    group.deliver(3, 4);
    assert_eq!(group.parities(), [1, 2, 4]);

    let mut group = Wide::new();
    group.ask(1, first_byte_of(OWN), &[1]);
    group.deliver(1, 2);
    group.deliver(1, 3);
    group.adopt(&roster(2, &[out(1, 2)]));
    for (from, to) in [(2, 3), (2, 4), (3, 2), (3, 4)] {
        group.deliver(from, to);
    }
    assert_eq!(group.parities(), [1, 2, 4]);
}

#[test]
fn nobody_is_even_until_a_relay_has_reached_every_parity() {
    let mut group = Wide::new();
    group.ask(0, first_byte_of(OWN), &[1]);
    group.deliver(0, 3);
    group.adopt(&roster(2, &[out(0, 2)]));
    let ticket = group.ask(3, Operation::AwaitDeltas(true), b"");
    group.deliver(3, 2);
    assert!(!group.answered.contains_key(&ticket));
    group.deliver(3, 4);
    assert!(group.answered.contains_key(&ticket));
}

#[test]
fn a_parity_server_witnesses_the_others_commits_before_it_stops_retaining_their_delta() {
    let mut group = Wide::new();
    group.ask(0, first_byte_of(OWN), &[1]);
    for parity in [2, 3, 4] {
        group.deliver(0, parity);
    }
    assert_eq!(group.servers[3].replication().evening.retained().count(), 1);
    let commits = group.servers[0].commits_seen(role(4), "disk");
    group.servers[0].tick();
    group.take_outputs(0);
    group.deliver(0, 3);
    assert_eq!(group.servers[3].replication().evening.retained().count(), 0);
    assert!(commits > 0 && group.servers[3].commits_seen(role(4), "disk") == commits);
}

#[test]
fn a_column_states_no_number_that_a_crash_could_give_to_another_delta() {
    let mut group = Wide::new();
    group.stage(0, first_byte_of(InodeNumber(10)), &[1]);
    let runs = vec![BandRun { first: 0, count: 1 }];
    let ticket = group.ask(0, Operation::Peek(Peek { inode: OWN.0, runs, caller_role: 2 }), b"");
    assert_eq!(group.answered[&ticket].blocks.as_ref().unwrap().sequence, 0);
}

#[test]
fn a_server_that_is_back_asks_what_it_missed_only_once_it_is_even() {
    let mut group = Wide::new();
    group.adopt(&roster(3, &[Absence { is_back: true, ..out(4, 2) }]));
    assert!(group.servers[4].begin_fetching_dirty_ranges().is_err());
    group.servers[4].become_even();
    assert!(group.servers[4].begin_fetching_dirty_ranges().is_ok());
}
