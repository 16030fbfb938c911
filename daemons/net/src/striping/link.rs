//! One connection to a data server, with any number of calls in flight.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, DataRequest, Greeting, Refusal};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;

use super::calls::Answer;
use crate::transport::Connection;
use crate::transport::frame::{self, FRAME_BYTES, Frames, Outgoing};

/// The calls in flight on a link.
#[derive(Default)]
struct Calls {
    /// Ids count from 1. A reply with id 0 says why the server is closing the connection.
    last_id: u64,
    /// Where to send each answer, by id. It is empty once the link is closed.
    waiting: BTreeMap<u64, oneshot::Sender<Answer>>,
    closed: bool,
}

/// A greeted connection to a data server. Dropping it closes the connection.
pub(super) struct Link {
    frames: mpsc::UnboundedSender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    /// The task that writes requests and delivers replies.
    task: AbortHandle,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Link {
    /// Greets the server, and fails if the server refuses.
    pub async fn open(connection: Connection, greeting: Greeting) -> io::Result<Self> {
        let Connection { reader, mut writer, .. } = connection;
        let (frames, outgoing) = mpsc::unbounded_channel();
        let calls = Arc::<Mutex<Calls>>::default();
        let own_calls = calls.clone();
        let task = tokio::spawn(async move {
            let deliver = async {
                let mut replies = Frames::new(reader, FRAME_BYTES);
                while let Some((reply, payload)) = replies.next::<DataReply>().await? {
                    if reply.id == 0 {
                        tracing::error!("a data server has dropped our connection: {}", reply.reason);
                    }
                    if let Some(caller) = calls.lock().waiting.remove(&reply.id) {
                        caller.send((reply, payload)).ok();
                    }
                }
                Ok(())
            };
            let ended = tokio::select! {
                biased;
                ended = deliver => ended,
                ended = frame::send_all(&mut writer, outgoing, Duration::MAX) => ended,
            };
            tracing::debug!(?ended, "a data connection ended");
            *calls.lock() = Calls { closed: true, ..Calls::default() };
        });
        let link = Self { frames, calls: own_calls, task: task.abort_handle() };
        let request =
            DataRequest { operation: Some(Operation::Greeting(greeting)), ..DataRequest::default() };
        let (reply, _) = link.call(request, &[]).await?;
        if reply.refusal() == Refusal::None { Ok(link) } else { Err(io::Error::other(reply.reason)) }
    }

    pub fn is_closed(&self) -> bool {
        self.calls.lock().closed
    }

    /// Sends a request under a new id, and waits for its answer or for the link to close.
    pub async fn call(&self, request: DataRequest, payload: &[Bytes]) -> io::Result<Answer> {
        let lost = || io::Error::new(io::ErrorKind::ConnectionAborted, "the connection was lost");
        let (caller, answer) = oneshot::channel();
        {
            let mut calls = self.calls.lock();
            if calls.closed {
                return Err(lost());
            }
            calls.last_id += 1;
            let id = calls.last_id;
            let frame = Outgoing::new(&DataRequest { id, ..request }, payload);
            self.frames.send(frame).map_err(|_| lost())?;
            let earlier = calls.waiting.insert(id, caller);
            debug_assert!(earlier.is_none(), "a link never reuses an id");
        }
        answer.await.map_err(|_| lost())
    }
}
