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

use crate::frame::{self, FRAME_BYTES, Frames, Outgoing};
use crate::{Answer, Connection};

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Answer>>,
    closed: bool,
}

pub(crate) struct Link {
    frames: mpsc::UnboundedSender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
    task: AbortHandle,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Link {
    pub(crate) async fn open(connection: Connection, greeting: Greeting) -> io::Result<Self> {
        let Connection { reader, mut writer, .. } = connection;
        let (frames, outgoing) = mpsc::unbounded_channel();
        let calls = Arc::<Mutex<Calls>>::default();
        let own_calls = calls.clone();
        let task = tokio::spawn(async move {
            let deliver = async {
                let mut replies = Frames::new(reader, FRAME_BYTES);
                while let Some(answer) = replies.next::<DataReply>().await? {
                    if answer.0.id == 0 {
                        tracing::error!("a data server has dropped our connection: {}", answer.0.reason);
                    }
                    if let Some(caller) = calls.lock().waiting.remove(&answer.0.id) {
                        caller.send(answer).ok();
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
        let (reply, _) = link
            .call(
                DataRequest { operation: Some(Operation::Greeting(greeting)), ..DataRequest::default() },
                &[],
            )
            .await?;
        if reply.refusal() == Refusal::None { Ok(link) } else { Err(io::Error::other(reply.reason)) }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.calls.lock().closed
    }

    pub(crate) async fn call(&self, request: DataRequest, payload: &[Bytes]) -> io::Result<Answer> {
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
            calls.waiting.insert(id, caller);
        }
        answer.await.map_err(|_| lost())
    }
}
