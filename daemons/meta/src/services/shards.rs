//! The other shards' questions and tasks.

use cpfs_proto::shard_question::Kind;
use cpfs_proto::shards_server::Shards;
use cpfs_proto::{ShardAnswer, ShardQuestion, ShardTask};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};

use super::Services;
use crate::tasks::shards::{answer, start_task};

#[tonic::async_trait]
impl Shards for Services {
    type RunStream = BoxStream<'static, Result<cpfs_proto::TaskEvent, Status>>;

    async fn ask(&self, request: Request<ShardQuestion>) -> Result<Response<ShardAnswer>, Status> {
        let context = self.0.context()?;
        let ShardQuestion { to, kind } = request.into_inner();
        let news = if let Some(Kind::News(news)) = &kind { Some(news) } else { None };
        context.require_addressed(to, news).await?;
        let question =
            kind.ok_or_else(|| Status::unimplemented("the question is of a later version of CPFS"))?;
        let answered = context.over.run_until_cancelled(answer(&context, question)).await;
        let answer = answered.ok_or_else(|| Status::unavailable("it is no longer the active server"))??;
        Ok(Response::new(answer))
    }

    async fn run(&self, request: Request<ShardTask>) -> Result<Response<Self::RunStream>, Status> {
        let context = self.0.context()?;
        let task = request.into_inner();
        context.require_addressed(task.to.clone(), None).await?;
        self.0.confirm().await?;
        Ok(Response::new(start_task(context, task).err_into().boxed()))
    }
}
