#include <troth/inbox.hpp>

#include "resources/sql/tables/marks.hpp"

namespace troth {
namespace {

Task<bool> is_new(tables::Marks& marks, Branch& branch, std::string id) {
  co_await marks.get_ready(branch, id);
  const std::optional<tables::Mark> found = co_await marks.add(branch, id, tables::Mark::applied);
  co_return !found;
}

}  // namespace

Inbox::Inbox(Database& database, const std::string& name, const InboxOptions& options)
    : marks_(std::make_unique<tables::Marks>(database, "inbox", name, options.keep)) {}

Inbox::~Inbox() = default;

Task<bool> Inbox::async_admit(Scope& scope, std::string id) {
  return scope.enlist(marks_->database()).start<Branch>([this, id = std::move(id)](Branch& branch) mutable {
    return is_new(*marks_, branch, std::move(id));
  });
}

std::size_t Inbox::prune() { return block_on(marks_->prune()); }

}  // namespace troth
