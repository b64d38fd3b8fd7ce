// What an adapter or a journal gets for the steps that it does not implement.

#include <troth/journal.hpp>
#include <troth/resource.hpp>
#include <troth/text.hpp>

namespace troth {
namespace {

Task<> refuse_savepoints(const Resource& resource) {
  throw IllegalState{"resource " + quote(resource.name()) +
                     " has no savepoints\nhint: use it outside nested scopes, or in a requires_new scope"};
  co_return;
}

[[noreturn]] void refuse_notes() {
  throw IllegalState{
      "this journal keeps no notes\nhint: use one of Troth's own, or implement troth::Notebook"};
}

[[noreturn]] void refuse_votes() {
  throw ConfigError{
      "this journal cannot keep a service's votes\nhint: use one of Troth's own, or implement "
      "Journal::identity and Journal::replace"};
}

}  // namespace

Task<std::string> Journal::identity() { refuse_votes(); }
Task<std::optional<Decision>> Journal::replace(const Decision& /*expected*/, const Decision& /*decision*/) {
  refuse_votes();
}

Task<> Notebook::add_note(const Note& /*note*/) { refuse_notes(); }
Task<> Notebook::amend_note(const Note& /*note*/) { refuse_notes(); }
Task<> Notebook::remove_notes(const std::vector<Note>& /*notes*/) { refuse_notes(); }
Task<std::vector<Note>> Notebook::notes(const std::optional<TransactionId>& /*transaction*/) {
  co_return std::vector<Note>{};
}

Task<> Branch::set_savepoint(std::size_t /*depth*/) { return refuse_savepoints(resource_); }
Task<> Branch::rollback_to_savepoint(std::size_t /*depth*/) { return refuse_savepoints(resource_); }
Task<> Branch::release_savepoint(std::size_t /*depth*/) { return refuse_savepoints(resource_); }

Task<std::string> Branch::take_shares(std::span<const BatchShare> shares) {
  for (const BatchShare& share : shares) {
    if (!share.is_kept) continue;
    for (const PostponedCall* call : share.calls) co_await call->apply(*this);
  }
  co_return "";
}

Task<std::vector<BatchFinding>> Branch::try_shares(Duration /*patience*/) {
  co_return std::vector<BatchFinding>{};
}

Task<Work> Branch::end_work() { co_return Work{}; }

Task<> Branch::before_one_phase() { co_return; }

// Reached only by a branch that wrote nothing, for which the two endings are the same.
Task<> Branch::commit_one_phase() { return rollback(); }

Task<bool> Branch::abort() {
  co_await rollback();
  co_return true;
}

Task<Ending> Branch::commit_prepared() { return resource_.commit(context_.xid); }
Task<Ending> Branch::rollback_prepared() { return resource_.rollback(context_.xid); }

Task<Ending> Resource::inquire(const Participant& /*participant*/) { co_return Ending::unknown; }

Task<Waits> Resource::waits(Duration /*patience*/) { co_return Waits{}; }

Task<std::optional<bool>> Resource::shows_life(RunId /*run*/) { co_return std::nullopt; }

Task<std::vector<Check>> Resource::examine() {
  const ScanRequest request;
  const Scan found = co_await scan(request);
  std::vector<Check> checks(1, Check{Check::Level::ok, "it answers"});
  for (const std::string& warning : found.warnings)
    checks.push_back(Check::problem(std::make_exception_ptr(Error{warning})));
  co_return checks;
}

Task<> Resource::acknowledge(const Xid& /*xid*/) { co_return; }

Task<> Resource::make_durable() { co_return; }

std::optional<Cause> Resource::diagnose(const std::exception_ptr& /*error*/) const { return std::nullopt; }

}  // namespace troth
