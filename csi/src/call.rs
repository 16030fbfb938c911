//! The one place where a call is logged, counted and turned into a gRPC answer.

use std::sync::LazyLock;
use std::time::Instant;

use cpfs_net::runtime::monitor;
use prometheus::{HistogramVec, IntCounterVec};
use tonic::{Code, Response, Status};

use crate::error::Error;

static CALLS: LazyLock<IntCounterVec> =
    LazyLock::new(|| monitor::counters("cpfs_csi_calls_total", "CSI calls answered", &["method", "code"]));
static SECONDS: LazyLock<HistogramVec> =
    LazyLock::new(|| monitor::latencies("cpfs_csi_call_seconds", "Time to answer a CSI call", &["method"]));

/// What a CSI call returns.
pub type Answer<T> = Result<Response<T>, Status>;

pub async fn answer<T>(
    method: &'static str,
    volume: &str,
    work: impl Future<Output = Result<T, Error>>,
) -> Answer<T> {
    let started = Instant::now();
    let outcome = work.await;
    let code = outcome.as_ref().map_or_else(Error::code, |_| Code::Ok);
    SECONDS.with_label_values(&[method]).observe(started.elapsed().as_secs_f64());
    CALLS.with_label_values(&[method, &format!("{code:?}")]).inc();
    match &outcome {
        Ok(_) if volume.is_empty() => {}
        Ok(_) => tracing::info!(method, volume, "done"),
        Err(error) => tracing::warn!(method, volume, %error, "failed"),
    }
    outcome.map(Response::new).map_err(|error| Status::new(code, error.to_string()))
}

/// The answer to a call that is about no volume and cannot fail.
pub async fn constant<T>(method: &'static str, value: T) -> Answer<T> {
    answer(method, "", std::future::ready(Ok(value))).await
}
