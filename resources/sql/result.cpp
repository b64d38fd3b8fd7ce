#include <troth/sql_result.hpp>

#include <algorithm>

namespace troth {

const std::string& SqlField::text() const {
  if (!value_)
    throw IllegalState{"the value is NULL\nhint: ask is_null first, or read it as a std::optional"};
  return *value_;
}

void SqlField::refuse(const char* wanted) {
  throw IllegalState{std::string{"the value is not "} + wanted +
                     "\nhint: read it as a wider type, or as a string"};
}

const SqlField& SqlRow::operator[](std::size_t column) const {
  if (column < size()) return fields_[column];
  throw IllegalState{"there is no column " + std::to_string(column) + " in a row of " +
                     std::to_string(size())};
}

const SqlField& SqlRow::operator[](std::string_view name) const {
  const auto found = std::ranges::find(*names_, name);
  if (found == names_->end()) throw IllegalState{"the row has no column " + quote(name)};
  return fields_[static_cast<std::size_t>(found - names_->begin())];
}

const SqlRow& SqlResult::operator[](std::size_t row) const {
  if (row < size()) return rows_[row];
  throw IllegalState{"there is no row " + std::to_string(row) + " in a result of " + std::to_string(size())};
}

}  // namespace troth
