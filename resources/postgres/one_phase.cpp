#include "resources/postgres/one_phase.hpp"

namespace troth::postgres {

Task<StepResult> OnePhase::commit(std::optional<Statement> last) {
  if (last && wrote_abroad()) {
    co_return StepResult::refused(std::make_exception_ptr(
        ResourceError{"a write to a foreign table cannot be atomic with other resources\nhint: do that in a "
                      "transaction that writes to this resource alone"}));
  }
  const bool wrote = footprint_.wrote();
  std::vector<Request> batch;
  if (last) traces_.add_own(batch, std::move(*last));
  if (wrote) batch.push_back(Seal::request());
  const std::size_t step = batch.size();
  batch.emplace_back("COMMIT").is_a_command = true;
  if (wrote) batch.back().caching = Caching::always;
  traces_.add_sweep(batch, Sweep::After::any_end);
  traces_.add_sweep_for_an_error(batch, Sweep::After::any_end);

  const Conversation conversation = co_await exchange_.conclude(batch);
  StepResult result = judge(connection(), batch, conversation, step);
  if (result.has_taken_effect() && !wrote) co_return StepResult::done();  // It has nothing to make durable.
  if (result.is_refused() && wrote_abroad()) result = StepResult::unknown(result.error());
  if (result.is_unknown()) doubted_ = connection().identity();
  co_return result;
}

Task<StepResult> OnePhase::look_up(StepResult unknown) {
  const StepResult result = co_await server_.look_up_commit(unknown, doubted_, footprint_.transaction_id());
  if (result.is_done() || !wrote_abroad()) co_return result;
  const std::string id = to_string(tenure_.context().xid.transaction);
  co_return StepResult::unknown(std::make_exception_ptr(Heuristic{
      "transaction " + id + " may have committed on a foreign server of resource " + quote(server_.name()) +
          " alone: " + describe(result.error()) + "\nhint: check the data on each server",
      id, Cause{result.error(), server_.name()}}));
}

Task<> OnePhase::roll_back() {
  const bool is_open = connection().is_in_transaction();
  const bool has_run =
      tenure_.context().autocommit ? traces_.ran() != Traces::Ran::nothing : tenure_.has_begun();
  // A pooler's session is gone by now.
  if (!is_open && (connection().shares_sessions() || !has_run)) co_return;
  std::vector<Request> batch;
  if (is_open) batch.emplace_back("ROLLBACK").is_a_command = true;
  traces_.add_sweep(batch, Sweep::After::any_end);
  if (!batch.empty()) co_await exchange_.conclude(batch);
}

}  // namespace troth::postgres
