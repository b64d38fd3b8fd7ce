#include <troth/database.hpp>

#include "resources/sql/deferring.hpp"

#include <troth/text.hpp>

namespace troth {

Task<SqlResult> Database::Session::async_exec(Statement statement) const {
  return enlistment_.start<Branch>([statement = std::move(statement)](Branch& branch) mutable {
    return static_cast<Database&>(branch.resource()).execute(branch, std::move(statement));
  });
}

Task<> Database::Session::async_defer(Statement statement, std::optional<Rows> must_change) const {
  return sql::defer(enlistment_, std::move(statement), must_change);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param)
Task<> Database::execute_later(Branch& /*branch*/, Statement /*statement*/,
                               std::optional<Rows> /*must_change*/) {
  throw IllegalState{"resource " + quote(name()) + " cannot defer a statement\nhint: use exec"};
}

}  // namespace troth
