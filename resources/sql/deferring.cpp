#include "resources/sql/deferring.hpp"

namespace troth::sql {
namespace {

class PostponedStatement final : public PostponedCall {
 public:
  PostponedStatement(Statement statement, std::optional<Rows> must_change)
      : statement_(std::move(statement)), must_change_(must_change) {}

  [[nodiscard]] std::size_t bytes() const override {
    std::size_t bytes = statement_.sql.size();
    for (const Parameter& parameter : statement_.parameters) bytes += parameter.data().size();
    return bytes;
  }

  Task<> apply(troth::Branch& branch) const override {
    return static_cast<Database&>(branch.resource()).execute_later(branch, statement_, must_change_);
  }

 private:
  Statement statement_;
  std::optional<Rows> must_change_;
};

}  // namespace

Task<> defer(const Enlistment& enlistment, Statement statement, std::optional<Rows> must_change) {
  if (enlistment.may_postpone() && static_cast<Database&>(enlistment.resource()).can_postpone(statement))
    return enlistment.postpone(std::make_shared<PostponedStatement>(std::move(statement), must_change));
  return enlistment.start<troth::Branch>([statement = std::move(statement),
                                          must_change](troth::Branch& branch) mutable {
    return static_cast<Database&>(branch.resource()).execute_later(branch, std::move(statement), must_change);
  });
}

}  // namespace troth::sql
