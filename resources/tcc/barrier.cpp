#include <troth/barrier.hpp>

#include "resources/sql/tables/marks.hpp"

namespace troth {
namespace {

using tables::Mark;
using tables::Marks;

Task<bool> pass(Marks& marks, Branch& branch, TccStep step, std::string key, Mark tried) {
  const auto refuse = [&](const char* why) {
    throw StepRefused{marks.title() + " refused " + quote(key) + ": " + why};
  };
  co_await marks.get_ready(branch, key);
  const Mark goal = step == TccStep::try_      ? tried
                    : step == TccStep::confirm ? Mark::confirmed
                                               : Mark::cancelled;
  Task<std::optional<Mark>> look =
      step == TccStep::confirm ? marks.find(branch, key) : marks.add(branch, key, goal);
  const std::optional<Mark> found = co_await std::move(look);

  if (!found && step == TccStep::confirm) refuse("it was never tried, or its row has been pruned");
  if (!found) co_return step == TccStep::try_;
  if (found == goal && step == TccStep::confirm) co_await marks.count_repeat(branch, key);
  if (found == goal) co_return false;
  if (found == Mark::cancelled) refuse("it has been cancelled");
  if (step == TccStep::try_) co_return false;
  if (found == Mark::confirmed) refuse("it has been confirmed");
  co_await marks.change(branch, key, goal);
  co_return true;
}

}  // namespace

Barrier::Barrier(Database& database, const std::string& name, const BarrierOptions& options)
    : marks_(std::make_unique<Marks>(database, "barrier", name, options.keep)),
      is_saga_step_(options.is_saga_step) {}

Barrier::~Barrier() = default;

Task<bool> Barrier::async_admit(Scope& scope, TccStep step, std::string key) {
  return scope.enlist(marks_->database())
      .start<Branch>([this, step, key = std::move(key)](Branch& branch) mutable {
        return pass(*marks_, branch, step, std::move(key), is_saga_step_ ? Mark::applied : Mark::reserved);
      });
}

std::size_t Barrier::prune() { return block_on(marks_->prune()); }

}  // namespace troth
