//! Requests that take effect once, across streams, sessions and processes. Requests are numbered from 1.

use std::time::Duration;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{ClientMessage, Forget, Mutation, MutationRow, Reply, Retry};
use futures::FutureExt;
use futures::future::BoxFuture;
use rustix::io::Errno;
use tokio::sync::mpsc;

use self::Step::*;
use super::{FILE, OTHER_FILE, OTHER_SESSION, REMOTE_FILE, SESSION, Scratch, errno, in_call, in_ms, inode};
use crate::current_call::CallNumber;
use crate::failure::Fallible;
use crate::parts::sessions::Sessions;

const CALL: u64 = 7;
const MINUTE_MS: u64 = 60_000;

/// Something that happens to the session with shard 0.
enum Step {
    /// The server welcomes `SESSION` on a new stream.
    Attach,
    Detach,
    EndSession,
    /// A request is made for `CALL`.
    Ask(Operation),
    AskInBackground(Operation),
    /// A create that a predecessor made for `CALL` is taken up, with its number and its session.
    Repeat(u64, SessionNumber),
    Succeed(u64),
    Refuse(u64, Errno),
    Receive(Reply),
    FinishCall(u64),
    /// The lease is renewed until so many milliseconds from now.
    Renew(u64),
    Seen(u64),
    LetGo(InodeNumber),
    /// The server is told what has been let go, while the client holds these inodes.
    SendForgotten(&'static [InodeNumber]),
    /// A session with shard 1 is opened too.
    OpenSecondShard,
    Goodbye,
    Die,
}

/// The part, with the far ends of its latest stream and of its requests.
struct Fixture {
    sessions: Sessions,
    scratch: Scratch,
    stream: mpsc::UnboundedReceiver<ClientMessage>,
    replies: Vec<BoxFuture<'static, Fallible<Reply>>>,
}

fn after(steps: &[Step]) -> Fixture {
    let stream = mpsc::unbounded_channel().1;
    let mut fixture =
        Fixture { sessions: Sessions::new(0), scratch: Scratch::new(), stream, replies: Vec::new() };
    for step in steps {
        fixture.take(step);
    }
    fixture
}

impl Fixture {
    fn take(&mut self, step: &Step) {
        let sessions = &mut self.sessions;
        let log = &mut self.scratch.log;
        match step {
            Attach => {
                let (outgoing, stream) = mpsc::unbounded_channel();
                self.stream = stream;
                sessions.on(0).open(Some(SESSION));
                sessions.attach(0, outgoing, log);
            }
            Detach => sessions.on(0).detach(),
            EndSession => {
                sessions.on(0).detach();
                sessions.on(0).end(log);
            }
            Ask(operation) => {
                self.replies.push(in_call(CALL, || sessions.request(0, operation.clone(), log).boxed()))
            }
            AskInBackground(operation) => {
                self.replies.push(sessions.request(0, operation.clone(), log).boxed())
            }
            Repeat(id, session) => {
                sessions.on(0).inherit(Some(SESSION));
                let row = MutationRow { session: session.0, ..create_row() };
                log.put(*id, &row);
                self.replies.push(sessions.repeat(*id, row).boxed());
            }
            Succeed(id) => sessions.on(0).answer(Reply { id: *id, ..Reply::default() }, log),
            Refuse(id, errno) => sessions.on(0).answer(refusal(*id, errno.raw_os_error()), log),
            Receive(reply) => sessions.on(0).answer(reply.clone(), log),
            FinishCall(call) => sessions.finish_call(CallNumber(*call), log),
            Renew(milliseconds) => sessions.on(0).renew(in_ms(*milliseconds)),
            Seen(sequence) => sessions.on(0).note_seen(*sequence),
            LetGo(inode) => sessions.on(0).forget(*inode),
            SendForgotten(held) => sessions.send_forgotten(|inode, _| held.contains(&inode)),
            OpenSecondShard => sessions.on(1).open(Some(OTHER_SESSION)),
            Goodbye => sessions.say_goodbye(),
            Die => sessions.die(),
        }
    }

    /// All that the latest stream has carried.
    fn sent(mut self) -> Vec<Kind> {
        std::iter::from_fn(|| self.stream.try_recv().ok()?.kind).collect()
    }

    fn requests(self) -> impl Iterator<Item = cpfs_proto::Request> {
        self.sent().into_iter().filter_map(|kind| match kind {
            Kind::Request(request) => Some(request),
            _ => None,
        })
    }

    fn sent_ids(self) -> Vec<u64> {
        self.requests().map(|request| request.id).collect()
    }

    /// The server may drop the outcomes of the requests below this number, by the word of the next request.
    fn answered_below(mut self) -> u64 {
        self.take(&Ask(lookup()));
        self.requests().last().unwrap().answered_below
    }

    /// What the caller of the latest request has been told.
    fn outcome(mut self) -> Outcome {
        match self.replies.pop().unwrap().now_or_never() {
            None => Outcome::Waiting,
            Some(Ok(_)) => Outcome::Done,
            Some(Err(failure)) => failure.retry().map_or(Outcome::Failed(failure.errno()), Outcome::Again),
        }
    }

    /// The mutations that a successor would repeat.
    fn rows(&self) -> Vec<(u64, MutationRow)> {
        self.scratch.inherited().all().unwrap()
    }
}

/// What a request's caller has been told.
#[derive(Debug, PartialEq)]
enum Outcome {
    Waiting,
    Done,
    Failed(Errno),
    Again(Retry),
}

fn lookup() -> Operation {
    Operation::Lookup(Default::default())
}

fn mutation(change: Change) -> Operation {
    Operation::Mutation(Mutation { change: Some(change), ..Mutation::default() })
}

fn create() -> Operation {
    mutation(Change::Create(Default::default()))
}

fn create_row() -> MutationRow {
    let mutation = Mutation { change: Some(Change::Create(Default::default())), ..Mutation::default() };
    MutationRow { session: SESSION.0, call: CALL, mutation: Some(mutation), shard: 0 }
}

fn refusal(id: u64, errno: i32) -> Reply {
    Reply { id, errno, ..Reply::default() }
}

#[test]
fn a_request_is_sent_until_it_is_answered() {
    rules! {
        "Requests are sent at once, in the order made":
            after(&[Attach, Ask(create()), Ask(lookup())]).sent_ids() => vec![1, 2];
        "A request waits for a stream":
            after(&[Ask(create()), Attach]).sent_ids() => vec![1];
        "A new stream carries the unanswered requests again, under the same numbers":
            after(&[Attach, Ask(create()), Ask(lookup()), Ask(create()), Succeed(2), Detach, Attach])
                .sent_ids() => vec![1, 3];
        "A caller waits through the loss of a stream":
            after(&[Attach, Ask(create()), Detach]).outcome() => Outcome::Waiting;
        "A reply goes to the caller whose number it has":
            after(&[Attach, Ask(create()), Ask(create()), Succeed(2)]).outcome() => Outcome::Done;
        "Other replies are not that caller's":
            after(&[Attach, Ask(create()), Ask(create()), Succeed(1), Succeed(9)]).outcome()
            => Outcome::Waiting;
        "There are requests while one is unanswered":
            after(&[Ask(lookup())]).sessions.has_requests() => true;
        "There are none once all are answered":
            after(&[Attach, Ask(lookup()), Succeed(1)]).sessions.has_requests() => false;
        "A successor's greetings are numbered above its predecessor's":
            Sessions::new(100).next_hello() => 101;
    }
}

#[test]
fn what_an_errno_means() {
    let told = |operation, reply| after(&[Attach, Ask(operation), Receive(reply)]).outcome();
    let again = || refusal(1, Errno::AGAIN.raw_os_error());
    let redirect = Reply { answer: Some(Answer::Redirect(Default::default())), ..again() };
    rules! {
        "A refusal reaches the caller":
            told(create(), refusal(1, Errno::EXIST.raw_os_error())) => Outcome::Failed(Errno::EXIST);
        "An errno that the kernel would reject is EIO":
            told(create(), refusal(1, 512)) => Outcome::Failed(Errno::IO);
        "A negative errno is EIO":
            told(create(), refusal(1, -2)) => Outcome::Failed(Errno::IO);
        "EAGAIN with a redirect means that the name is in another partition":
            told(lookup(), redirect) => Outcome::Again(Retry::Misdirected);
        "EAGAIN for a lock means that another owner has it":
            told(Operation::SetLock(Default::default()), again()) => Outcome::Again(Retry::LockHeld);
        "EAGAIN for a reservation means that space is being freed":
            told(Operation::Reserve(Default::default()), again()) => Outcome::Again(Retry::SpaceBeingFreed);
        "Any other EAGAIN means that the server is busy":
            told(create(), again()) => Outcome::Again(Retry::Busy);
    }
}

#[test]
fn the_end_of_a_session() {
    rules! {
        "A mutation that was sent fails, since it may have taken effect":
            after(&[Attach, Ask(create()), EndSession]).outcome() => Outcome::Failed(Errno::IO);
        "A mutation that was never sent goes to the next session":
            after(&[Attach, Detach, Ask(create()), EndSession, Attach]).sent_ids() => vec![1];
        "A request that changes nothing goes to the next session":
            after(&[Attach, Ask(create()), Ask(lookup()), EndSession, Attach]).sent_ids() => vec![2];
        "The session has no number any more":
            after(&[Attach, EndSession]).sessions.number_for(FILE) => None;
        "Another shard's session goes on":
            after(&[Attach, OpenSecondShard, EndSession]).sessions.number_for(REMOTE_FILE)
            => Some(OTHER_SESSION);
        "A session that has been attached resumes on its next stream":
            after(&[Attach, Detach]).sessions.on(0).is_resuming() => true;
        "The next session does not resume":
            after(&[Attach, EndSession]).sessions.on(0).is_resuming() => false;
    }
}

#[test]
fn leases() {
    rules! {
        "Nothing is trusted before the first renewal":
            after(&[Attach]).sessions.lease_left(0) => Duration::ZERO;
        "Each shard has its own lease":
            after(&[OpenSecondShard, Renew(60 * MINUTE_MS)]).sessions.leased_shards().collect() => vec![0];
        "A lease lapses at its time":
            after(&[Renew(0)]).sessions.has_lease(0) => false;
        "A late answer never shortens a lease":
            after(&[Renew(60 * MINUTE_MS), Renew(0)]).sessions.has_lease(0) => true;
        "A lease outlasts its stream":
            after(&[Attach, Renew(60 * MINUTE_MS), Detach]).sessions.has_lease(0) => true;
        "A lease ends with its session":
            after(&[Attach, Renew(60 * MINUTE_MS), EndSession]).sessions.has_lease(0) => false;
    }
}

#[test]
fn the_server_keeps_an_outcome_until_its_call_is_answered() {
    rules! {
        "An unanswered request's outcome is kept":
            after(&[Attach, Ask(lookup()), Ask(lookup()), Succeed(2)]).answered_below() => 1;
        "An answered lookup's outcome may go":
            after(&[Attach, Ask(lookup()), Succeed(1)]).answered_below() => 2;
        "An answered mutation's outcome is kept while the kernel may repeat its call":
            after(&[Attach, Ask(create()), Succeed(1), FinishCall(CALL + 1)]).answered_below() => 1;
        "It may go once that call is answered":
            after(&[Attach, Ask(create()), Succeed(1), FinishCall(CALL)]).answered_below() => 2;
        "A background mutation's outcome may go at once":
            after(&[Attach, AskInBackground(create()), Succeed(1)]).answered_below() => 2;
    }
}

#[test]
fn what_a_successor_must_repeat() {
    let rows_after_refusal = |errno| after(&[Attach, Ask(create()), Refuse(1, errno)]).rows().len();
    let rows_of = |change| after(&[Attach, Ask(mutation(change))]).rows();
    rules! {
        "A mutation is in the log once it is sent, with its session and its call":
            after(&[Attach, Ask(lookup()), Ask(create())]).rows() => vec![(2, create_row())];
        "A mutation that was never sent is not in the log":
            after(&[Ask(create())]).rows() => vec![];
        "A mutation leaves the log when its call is answered":
            after(&[Attach, Ask(create()), Succeed(1), FinishCall(CALL)]).rows() => vec![];
        "A mutation whose caller was killed goes on in the background":
            after(&[Attach, Ask(create()), FinishCall(CALL), Detach, Attach]).rows()
            => vec![(1, MutationRow { call: 0, ..create_row() })];
        "A call's mutation stays in the log after its session, so that the call is not made twice":
            after(&[Attach, Ask(create()), AskInBackground(create()), EndSession]).rows()
            => vec![(1, create_row())];
        "A final refusal is the call's outcome": rows_after_refusal(Errno::EXIST) => 1;
        "EAGAIN is not, since the call sends its mutation again": rows_after_refusal(Errno::AGAIN) => 0;
        "ENOBUFS is not": rows_after_refusal(Errno::NOBUFS) => 0;
        "ENOSPC is not": rows_after_refusal(Errno::NOSPC) => 0;
        "EDQUOT is not": rows_after_refusal(Errno::DQUOT) => 0;
        "A request for a write lease belongs to no call, since only this process can use the lease":
            rows_of(Change::BeginWrite(Default::default()))[0].1.call => 0;
        "The return of a write lease is not repeated":
            rows_of(Change::EndWrites(Default::default())) => vec![];
        "The outdating of a copy is not repeated": rows_of(Change::Outdate(Default::default())) => vec![];
        "Deferred unlinks have rows of their own": rows_of(Change::Unlinks(Default::default())) => vec![];
        "Deferred creates have rows of their own": rows_of(Change::Creations(Default::default())) => vec![];
    }
}

#[test]
fn repeating_a_predecessors_mutation() {
    rules! {
        "The mutation is sent under its old number":
            after(&[Repeat(40, SESSION), Attach]).sent_ids() => vec![40];
        "Its reply reaches the successor":
            after(&[Repeat(40, SESSION), Attach, Succeed(40)]).outcome() => Outcome::Done;
        "A mutation of an earlier session is not sent":
            after(&[Repeat(40, OTHER_SESSION), Attach]).sent_ids() => vec![];
        "A mutation of an earlier session fails, since it may have taken effect":
            after(&[Repeat(40, OTHER_SESSION)]).outcome() => Outcome::Failed(Errno::IO);
        "The mutation counts as sent, even if the session ends before this process can send it":
            after(&[Repeat(40, SESSION), EndSession]).outcome() => Outcome::Failed(Errno::IO);
        "The mutation leaves the log when its call is answered":
            after(&[Repeat(40, OTHER_SESSION), FinishCall(CALL)]).rows() => vec![];
    }
}

#[test]
fn replies_that_would_tell_of_names_as_they_were() {
    let awaits_names = |operation| after(&[Ask(operation)]).sessions.on(0).awaits_names();
    let awaits_either = |operation| after(&[Ask(operation)]).sessions.on(0).awaits_names_or_links();
    let end_writes = || mutation(Change::EndWrites(Default::default()));
    rules! {
        "A lookup tells of names": awaits_names(lookup()) => true;
        "A create tells of names": awaits_either(create()) => true;
        "The return of a write lease tells of no names": awaits_names(end_writes()) => false;
        "The return of a write lease tells of a file's links": awaits_either(end_writes()) => true;
        "A lock tells of neither": awaits_either(Operation::SetLock(Default::default())) => false;
        "The test of a lock tells of neither":
            awaits_either(Operation::TestLock(Default::default())) => false;
        "A reservation tells of neither": awaits_either(Operation::Reserve(Default::default())) => false;
        "The volume's use tells of neither": awaits_either(Operation::GetUsage(true)) => false;
        "The freeing of space tells of neither": awaits_either(Operation::GetFreeing(true)) => false;
        "The staging of a create tells of neither":
            awaits_either(Operation::Entrust(Default::default())) => false;
        "Deferred unlinks do not wait for their own commit":
            awaits_either(mutation(Change::Unlinks(Default::default()))) => false;
        "Deferred creates do not wait for their own commit":
            awaits_either(mutation(Change::Creations(Default::default()))) => false;
    }
}

#[test]
fn letting_go_of_inodes() {
    const SEND: Step = SendForgotten(&[]);
    let forget = |inode: InodeNumber, seen| Kind::Forget(Forget { inodes: vec![inode.0], seen });
    let many = (1..=65_537).map(|counter| LetGo(inode(0, 0, counter)));
    let many: Vec<_> = many.chain([Attach, SEND]).collect();
    rules! {
        "The server is told once, with the last message that the client has seen":
            after(&[Attach, LetGo(FILE), Seen(9), SEND, SEND]).sent() => vec![forget(FILE, 9)];
        "An inode that is held again is not forgotten":
            after(&[Attach, LetGo(FILE), LetGo(OTHER_FILE), SendForgotten(&[FILE]), SEND]).sent()
            => vec![forget(OTHER_FILE, 0)];
        "With no stream, the inodes are kept for the next":
            after(&[LetGo(FILE), SEND, Attach, SEND]).sent() => vec![forget(FILE, 0)];
        "A message has at most 65,536 inodes":
            after(&many).sent().pop() => Some(forget(inode(0, 0, 65_537), 0));
    }
}

#[test]
fn several_shards() {
    rules! {
        "A mutation names no sessions while there is one shard":
            after(&[Attach]).sessions.numbers_if_several().collect::<Vec<_>>() => vec![];
        "A mutation names each shard's session, with 0 for one that has ended":
            after(&[Attach, OpenSecondShard, EndSession]).sessions.numbers_if_several().collect()
            => vec![(0, 0), (1, OTHER_SESSION.0)];
    }
}

#[test]
fn closing() {
    rules! {
        "The server is told goodbye":
            after(&[Attach, Goodbye]).sent() => vec![Kind::Goodbye(true)];
        "A goodbye is said again on a new stream, after the unanswered requests":
            after(&[Ask(create()), Goodbye, Attach]).sent()[1..].to_vec() => vec![Kind::Goodbye(true)];
        "The client's death fails its unanswered requests with EIO":
            after(&[Attach, Ask(lookup()), Die]).outcome() => Outcome::Failed(Errno::IO);
        "A dead client refuses a request with ESTALE":
            after(&[Attach, Die, Ask(lookup())]).outcome() => Outcome::Failed(Errno::STALE);
        "A dead client sends nothing":
            after(&[Attach, Die, Ask(create())]).sent() => vec![];
        "Nobody waits for a dead client's lease":
            errno(after(&[Die]).sessions.require_alive()) => Some(Errno::STALE);
    }
}
