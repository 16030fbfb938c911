//! Runs a call and replies to it. Every call passes through here, to be traced, timed and counted.
//!
//! With `CPFS_LOG=debug` each call has a span named `fuse`, in which all its work runs, the client's included.
//! The span has the event `call began`, and later `call answered`. A call with only the first is stuck, and
//! the last event in its span says on what.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use cpfs_client::{Client, Errno, Result};
use cpfs_layout::InodeNumber;
use cpfs_net::runtime::monitor::{counters, latencies};
use fuser::{INodeNo, Request};
use prometheus::{HistogramVec, IntCounterVec};
use tokio::runtime::Handle;
use tracing::{Instrument, Span, field};

use super::answer::{Answer, Reply};
use super::call::{Call, Effect, NamedCall, call_number};
use super::control::Control;
use super::waiting::WaitingCalls;
use crate::terms::Numbering;

static CALLS: LazyLock<HistogramVec> =
    LazyLock::new(|| latencies("cpfs_mount_call_seconds", "How long calls from the kernel took.", &["call"]));
static ERRORS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_mount_errors_total", "Calls that failed.", &["call", "errno"]));

/// The runner of a mount's calls.
pub struct Dispatcher {
    client: Arc<Client>,
    numbering: Numbering,
    waiting: Arc<WaitingCalls>,
    control: Arc<Control>,
    runtime: Handle,
}

impl Dispatcher {
    /// Calls that have to wait will go on in the current runtime.
    pub fn new(
        client: Arc<Client>,
        numbering: Numbering,
        waiting: Arc<WaitingCalls>,
        control: Arc<Control>,
    ) -> Self {
        Self { client, numbering, waiting, control, runtime: Handle::current() }
    }

    pub fn inode(&self, node: INodeNo) -> InodeNumber {
        self.numbering.inode(&self.client, node)
    }

    /// Describes a call that does not change its inode.
    pub fn reading(&self, operation: &'static str, request: &Request, node: INodeNo) -> Call {
        Call {
            operation,
            number: call_number(request.request_id()),
            thread: request.pid(),
            inode: self.inode(node),
            effect: Effect::Reads,
            background_bytes: None,
        }
    }

    /// Describes a call that may change its inode.
    pub fn changing(&self, operation: &'static str, request: &Request, node: INodeNo) -> Call {
        Call { effect: Effect::Changes, ..self.reading(operation, request, node) }
    }

    /// Runs a call's work, and replies with its result.
    ///
    /// The work begins on this thread, so that a call that the cache can answer costs no switch, and so
    /// that requests reach the server in the kernel's order. Only if it has to wait does it become a task.
    pub fn run<'a, Value: Answer, Work: Future<Output = Result<Value>> + Send + 'static>(
        &self,
        named: impl Into<NamedCall<'a>>,
        reply: Value::Reply,
        work: impl FnOnce(Arc<Client>) -> Work,
    ) {
        let named = named.into();
        let call = named.call;
        let span = begin(&named);
        if self.control.has_stopped_calls() {
            tracing::debug!(parent: &span, "call left for a successor");
            // Dropping the reply would answer the call.
            std::mem::forget(reply);
            return;
        }
        let began = Instant::now();
        let work = span.in_scope(|| work(self.client.clone()));
        let work = unless_killed(self.client.clone(), self.waiting.clone(), call, work);
        let numbering = self.numbering;
        let answering = self.client.clone().answer_once(call.number, async move {
            let errno = send(call, reply, work.await, numbering);
            let elapsed = began.elapsed();
            CALLS.with_label_values(&[call.operation]).observe(elapsed.as_secs_f64());
            trace_answer(errno, elapsed);
        });
        let mut task = Box::pin(answering.instrument(span));
        let _runtime = self.runtime.enter();
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(task);
        }
    }

    /// Refuses a call whose flags are not supported. It is neither timed nor counted.
    pub fn refuse<'a>(&self, named: impl Into<NamedCall<'a>>, reply: impl Reply, errno: Errno) {
        let _span = begin(&named.into()).entered();
        reply.fail(errno);
        trace_answer(Some(errno), Duration::ZERO);
    }

    /// Runs a call that takes no answer, and never waits. It is neither timed nor counted.
    pub fn run_unanswered(&self, call: Call, work: impl FnOnce(&Client)) {
        let _span = span(&call.into()).entered();
        tracing::debug!("call takes no answer");
        work(&self.client);
    }
}

/// Makes a call's span. No field is evaluated unless debug logging is on.
fn span(&NamedCall { call, name, new_name }: &NamedCall<'_>) -> Span {
    tracing::debug_span!(
        parent: None,
        "fuse",
        operation = %call.operation,
        number = call.number,
        inode = %call.inode,
        pid = call.thread,
        name = name.map(field::debug),
        new_name = new_name.map(field::debug),
    )
}

fn begin(named: &NamedCall<'_>) -> Span {
    let span = span(named);
    tracing::debug!(parent: &span, "call began");
    span
}

fn trace_answer(errno: Option<Errno>, elapsed: Duration) {
    tracing::debug!(errno = errno.map_or(0, Errno::raw_os_error), ?elapsed, "call answered");
}

/// Replies to a call, and returns the error that its caller was given.
fn send<Value: Answer>(
    call: Call,
    reply: Value::Reply,
    result: Result<Value>,
    numbering: Numbering,
) -> Option<Errno> {
    match result {
        Ok(value) if value.fits() => {
            value.send(reply, numbering);
            None
        }
        // The work has succeeded, so this is not counted as a failure.
        Ok(_) => {
            reply.fail(Errno::RANGE);
            Some(Errno::RANGE)
        }
        Err(errno) => {
            reply.fail(errno);
            ERRORS.with_label_values(&[call.operation, &errno.raw_os_error().to_string()]).inc();
            if errno == Errno::IO {
                tracing::warn!(call = call.operation, "a call failed with an I/O error");
            }
            Some(errno)
        }
    }
}

/// Runs a call's work. If the caller is killed meanwhile, this gives EINTR at once, and the work finishes alone.
fn unless_killed<Value: Answer>(
    client: Arc<Client>,
    waiting: Arc<WaitingCalls>,
    call: Call,
    work: impl Future<Output = Result<Value>> + Send + 'static,
) -> impl Future<Output = Result<Value>> {
    // The box lets the work move to another task after it has been polled.
    let mut work = Box::pin(work);
    async move {
        tokio::select! {
            biased;
            result = &mut work => return result,
            () = waiting.until_killed(call) => {}
        }
        tracing::debug!("the caller was killed, and the call's work goes on without it");
        let changes_inode = call.effect == Effect::Changes;
        let rest = client.clone().finish_unobserved(call.inode.0, changes_inode, work);
        let finish = async move {
            let errno = match rest.await {
                Ok(value) => {
                    value.discard(client).await;
                    0
                }
                Err(errno) => errno.raw_os_error(),
            };
            tracing::debug!(errno, "the killed caller's work has finished");
        };
        tokio::spawn(finish.in_current_span());
        Err(Errno::INTR)
    }
}
