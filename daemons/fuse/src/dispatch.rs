//! Runs a call and replies to it. Every error passes through here, to be logged and counted.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Waker};
use std::time::Instant;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Entries, Errno, Found, Lock, Opened, Result, Time, Usage};
use cpfs_net::monitor::{counters, latencies};
use fuser::{Generation, INodeNo, ReplyEmpty, ReplyEntry, ReplyXattr, Request, RequestId};
use prometheus::{HistogramVec, IntCounterVec};
use tokio::runtime::Handle;

use crate::convert::{self, NO_TIME};
use crate::kernel::FuseKernel;
use crate::stale_names::{LookedUp, StaleNames};
use crate::terms::{Numbering, Terms};
use crate::waiting::Waiting;

/// Set in the number of a call that a predecessor had read.
const REPEATED_BIT: u64 = 1 << 63;

static CALLS: LazyLock<HistogramVec> =
    LazyLock::new(|| latencies("cpfs_mount_call_seconds", "How long calls from the kernel took.", &["call"]));
static ERRORS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_mount_errors_total", "Calls that failed.", &["call", "errno"]));

pub trait Reply: Send + 'static {
    fn fail(self, errno: fuser::Errno);
}

macro_rules! replies {
    ($($reply:ident),*) => {$(
        impl Reply for fuser::$reply {
            fn fail(self, errno: fuser::Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry);
replies!(ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr);

/// The result of a call.
pub trait Answer: Sized + Send + 'static {
    /// Gives back what the kernel would have been handed, had its caller not been killed.
    fn discard(self, _: Arc<Client>) -> impl Future<Output = ()> + Send {
        async {}
    }
}

impl Answer for () {}
impl Answer for u32 {}
impl Answer for u64 {}
impl Answer for Attributes {}
impl Answer for (Attributes, Option<Time>) {}
impl Answer for Bytes {}
impl Answer for Entries {}
impl Answer for Option<Lock> {}
impl Answer for Usage {}

impl Answer for Found {
    async fn discard(self, client: Arc<Client>) {
        client.forget(self.attributes.inode, 1);
    }
}

impl Answer for LookedUp {
    async fn discard(self, client: Arc<Client>) {
        self.found.discard(client).await;
    }
}

impl Answer for Opened {
    async fn discard(self, client: Arc<Client>) {
        client.release(self.handle).await.ok();
    }
}

impl Answer for (Found, Opened) {
    async fn discard(self, client: Arc<Client>) {
        self.1.discard(client.clone()).await;
        self.0.discard(client).await;
    }
}

/// What a call does to its inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

/// A call from the kernel.
#[derive(Clone, Copy)]
pub struct Call {
    pub name: &'static str,
    /// The kernel's number for it, which is the same when it is repeated to a successor.
    pub number: u64,
    pub thread: u32,
    /// The file or directory that it is about.
    pub inode: u64,
    pub effect: Effect,
    /// If it may count against the kernel's limit on background calls, the bytes of data that it holds.
    pub background_bytes: Option<u64>,
}

impl Call {
    pub fn maybe_in_background(self, held_bytes: usize) -> Self {
        Self { background_bytes: Some(held_bytes as u64), ..self }
    }
}

pub fn call_number(id: RequestId) -> u64 {
    id.0 & !REPEATED_BIT
}

/// What fuser hands the kernel's calls to.
pub struct Adapter {
    pub client: Arc<Client>,
    pub kernel: Arc<FuseKernel>,
    pub numbering: Numbering,
    pub stale_names: Arc<StaleNames>,
    pub waiting: Arc<Waiting>,
    runtime: Handle,
}

impl Adapter {
    pub fn new(client: Arc<Client>, kernel: Arc<FuseKernel>, terms: Terms) -> Self {
        Self {
            numbering: Numbering { terms, root: client.root() },
            client,
            kernel,
            stale_names: Arc::default(),
            waiting: Arc::default(),
            runtime: Handle::current(),
        }
    }

    pub fn inode(&self, node: INodeNo) -> u64 {
        self.numbering.inode(&self.client, node)
    }

    pub fn reading(&self, name: &'static str, request: &Request, node: INodeNo) -> Call {
        Call {
            name,
            number: call_number(request.request_id()),
            thread: request.pid(),
            inode: self.inode(node),
            effect: Effect::Reads,
            background_bytes: None,
        }
    }

    pub fn changing(&self, name: &'static str, request: &Request, node: INodeNo) -> Call {
        Call { effect: Effect::Changes, ..self.reading(name, request, node) }
    }

    /// The call begins on this thread, so that one that the cache can answer costs no switch, and so
    /// that requests reach the server in the kernel's order.
    pub fn run<Sender: Reply, Value: Answer, Work: Future<Output = Result<Value>> + Send + 'static>(
        &self,
        call: Call,
        reply: Sender,
        work: impl FnOnce(Arc<Client>) -> Work,
        send: impl FnOnce(Sender, Value) + Send + 'static,
    ) {
        if self.kernel.has_stopped_calls() {
            return std::mem::forget(reply);
        }
        let began = Instant::now();
        let work = unless_killed(self.client.clone(), self.waiting.clone(), call, work(self.client.clone()));
        let mut task = Box::pin(self.client.clone().answer_once(call.number, async move {
            match work.await {
                Ok(value) => send(reply, value),
                Err(errno) => {
                    reply.fail(fuser::Errno::from_i32(errno.raw_os_error()));
                    note_error(call.name, errno);
                }
            }
            CALLS.with_label_values(&[call.name]).observe(began.elapsed().as_secs_f64());
        }));
        let _runtime = self.runtime.enter();
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(task);
        }
    }

    /// Sends the answer to a lookup.
    pub fn looked_up(&self) -> impl FnOnce(ReplyEntry, LookedUp) + use<> {
        let numbering = self.numbering;
        let send_entry = self.entry();
        move |reply, LookedUp { found, is_twin }| {
            if !is_twin {
                return send_entry(reply, found);
            }
            let mut attributes = convert::attributes(&found.attributes, numbering);
            attributes.ino = numbering.twin(found.attributes.inode);
            reply.entry(&NO_TIME, &attributes, Generation(0));
        }
    }

    /// Sends a name's inode.
    pub fn entry(&self) -> impl FnOnce(ReplyEntry, Found) + use<> {
        let numbering = self.numbering;
        move |reply, found| {
            let attributes = convert::attributes(&found.attributes, numbering);
            reply.entry_with_ttls(&NO_TIME, &found.name_lifetime, &attributes, Generation(0));
        }
    }
}

/// A caller that is killed is answered at once, and its call finishes without it.
fn unless_killed<Value: Answer>(
    client: Arc<Client>,
    waiting: Arc<Waiting>,
    call: Call,
    work: impl Future<Output = Result<Value>> + Send + 'static,
) -> impl Future<Output = Result<Value>> {
    let mut work = Box::pin(work);
    async move {
        tokio::select! {
            biased;
            result = &mut work => return result,
            () = waiting.until_killed(call) => {}
        }
        let rest = client.clone().finish_unobserved(call.inode, call.effect == Effect::Changes, work);
        tokio::spawn(async move {
            if let Ok(value) = rest.await {
                value.discard(client).await;
            }
        });
        Err(Errno::INTR)
    }
}

fn note_error(call: &'static str, errno: Errno) {
    ERRORS.with_label_values(&[call, &errno.raw_os_error().to_string()]).inc();
    if errno == Errno::IO {
        tracing::warn!(call, "a call failed with an I/O error");
    } else {
        tracing::trace!(call, %errno, "a call failed");
    }
}

pub fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

/// A caller that offers no room is asking how much it needs.
pub fn sized(room: u32) -> impl FnOnce(ReplyXattr, Bytes) {
    move |reply, value| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&value),
    }
}
