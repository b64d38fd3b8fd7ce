#include <troth/database.hpp>

namespace troth {

Task<SqlResult> Database::Session::async_exec(Statement statement) const {
  return enlistment_.start<Branch>([statement = std::move(statement)](Branch& branch) mutable {
    return static_cast<Database&>(branch.resource()).execute(branch, std::move(statement));
  });
}

}  // namespace troth
