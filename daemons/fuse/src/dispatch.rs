//! Runs a call and replies to it. Every error passes through here, to be logged and counted.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use cpfs_client::{Client, Errno, Found, Kernel, Result};
use cpfs_net::monitor::{counters, latencies};
use fuser::{Generation, INodeNo, ReplyEmpty, ReplyEntry, ReplyXattr};
use futures::FutureExt;
use prometheus::{HistogramVec, IntCounterVec};
use tokio::runtime::Handle;

use crate::caller;
use crate::convert::{self, NO_TIME};
use crate::kernel::FuseKernel;
use crate::opening::Retrying;

const KILL_POLL: Duration = Duration::from_millis(250);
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
replies!(ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr);

pub struct Adapter {
    pub client: Arc<Client>,
    pub kernel: Arc<FuseKernel>,
    pub retrying: Arc<Retrying>,
    runtime: Handle,
}

impl Adapter {
    pub fn new(client: Arc<Client>, kernel: Arc<FuseKernel>) -> Self {
        Self { client, kernel, retrying: Arc::default(), runtime: Handle::current() }
    }

    pub fn inode(&self, node: INodeNo) -> u64 {
        if node == INodeNo::ROOT { self.client.root() } else { node.0 }
    }

    /// The call begins on this thread, so that one that the cache can answer costs no switch, and so
    /// that requests reach the server in the kernel's order.
    pub fn run<Sender: Reply, Value, Call: Future<Output = Result<Value>> + Send + 'static>(
        &self,
        (name, request): (&'static str, &fuser::Request),
        reply: Sender,
        call: impl FnOnce(Arc<Client>) -> Call,
        send: impl FnOnce(Sender, Value) + Send + 'static,
    ) {
        if self.kernel.has_stopped_calls() {
            return std::mem::forget(reply);
        }
        let (client, number, began) =
            (self.client.clone(), request.unique().0 & !REPEATED_BIT, Instant::now());
        let call = call(client.clone());
        let mut task = Box::pin(client.answer_once(number, async move {
            match call.await {
                Ok(value) => send(reply, value),
                Err(errno) => {
                    reply.fail(fuser::Errno::from_i32(errno.raw_os_error()));
                    note_error(name, errno);
                }
            }
            CALLS.with_label_values(&[name]).observe(began.elapsed().as_secs_f64());
        }));
        let _runtime = self.runtime.enter();
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(task);
        }
    }

    /// Likewise, for a call that waits for as long as its file's data servers are down.
    ///
    /// The kernel lets no thread go, even a killed one, until its call is answered. So a killed
    /// caller is answered at once, and the call finishes without it.
    pub fn run_killable<
        Sender: Reply,
        Value: Send + 'static,
        Call: Future<Output = Result<Value>> + Send + 'static,
    >(
        &self,
        (name, request, node): (&'static str, &fuser::Request, INodeNo),
        reply: Sender,
        call: impl FnOnce(Arc<Client>) -> Call,
        send: impl FnOnce(Sender, Value) + Send + 'static,
    ) {
        let (thread, inode, kernel) = (request.pid(), self.inode(node), self.kernel.clone());
        let mut call = Box::pin(call(self.client.clone()));
        let killable = async move {
            let killed = async {
                loop {
                    tokio::time::sleep(KILL_POLL).await;
                    if tokio::task::spawn_blocking(move || caller::is_killed(thread)).await.unwrap_or(false) {
                        return;
                    }
                }
            };
            tokio::select! {
                biased;
                result = &mut call => return result,
                () = killed => {}
            }
            // The kernel takes the call to have failed, and it may yet take effect.
            tokio::spawn(call.then(move |_| kernel.evict_pages(inode, 0..u64::MAX)));
            Err(Errno::INTR)
        };
        self.run((name, request), reply, |_| killable, send);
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

pub fn entry(reply: ReplyEntry, found: Found) {
    reply.entry_with_ttls(
        &NO_TIME,
        &found.name_lifetime,
        &convert::attributes(&found.attributes),
        Generation(0),
    );
}

/// A caller that offers no room is asking how much it needs.
pub fn sized(room: u32) -> impl FnOnce(ReplyXattr, bytes::Bytes) {
    move |reply, value| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&value),
    }
}
