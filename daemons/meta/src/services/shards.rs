//! The other shards' questions and tasks.

use cpfs_proto::shard_question::Kind;
use cpfs_proto::shards_server::Shards;
use cpfs_proto::{ShardAnswer, ShardQuestion, ShardTask};
use tonic::{Request, Response, Status};

use super::Services;
use crate::shards::{Events, answer, start_task};

#[tonic::async_trait]
impl Shards for Services {
    type RunStream = Events;

    async fn ask(&self, request: Request<ShardQuestion>) -> Result<Response<ShardAnswer>, Status> {
        let duty = self.0.duty()?;
        let ShardQuestion { to, kind } = request.into_inner();
        let news = if let Some(Kind::News(news)) = &kind { Some(news) } else { None };
        duty.require_addressed(to, news).await?;
        let question =
            kind.ok_or_else(|| Status::unimplemented("the question is of a later version of CPFS"))?;
        let answered = duty.over.run_until_cancelled(answer(&duty, question)).await;
        answered
            .unwrap_or_else(|| Err(Status::unavailable("it is no longer the active server")))
            .map(Response::new)
    }

    async fn run(&self, request: Request<ShardTask>) -> Result<Response<Events>, Status> {
        let duty = self.0.duty()?;
        let task = request.into_inner();
        duty.require_addressed(task.to.clone(), None).await?;
        self.0.confirm().await?;
        Ok(Response::new(start_task(duty, task)))
    }
}
