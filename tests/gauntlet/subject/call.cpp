#include "tests/gauntlet/subject/call.hpp"

#include "tests/gauntlet/subject/events.hpp"

#include <troth/errors.hpp>

namespace gauntlet {

void Call::body_began(const troth::Scope& scope) {
  has_body_returned_ = false;
  emit("began", {{"name", name_}, {"id", has_transaction_ ? scope.id() : name_}});
}

void Call::ended(const std::exception_ptr& error) const {
  const std::string message = error ? troth::describe(error) : "";
  emit("told", {{"name", name_}, {"outcome", meaning_of(error)}, {"message", message}});
}

/// By the table of outcomes in docs/outcomes.md.
const char* Call::meaning_of(const std::exception_ptr& error) const {
  if (!error) return "committed";
  // A service commits such a call by itself, perhaps just before its reply is lost.
  if (!has_transaction_) return "in doubt";
  try {
    std::rethrow_exception(error);
  } catch (const troth::RolledBack&) {
    return "rolled back";
  } catch (const troth::InDoubt&) {
    return "in doubt";
  } catch (const troth::Heuristic&) {
    return "heuristic";
  } catch (const troth::AfterCommitError&) {
    return "committed";
  } catch (...) {
    return has_body_returned_ ? "no outcome" : "rolled back";
  }
}

}  // namespace gauntlet
