#include "resources/postgres/sweep.hpp"

namespace troth::postgres {

Sweep::Sweep(const Reply& facts, int first_column)
    : user_(facts.text(first_column)),
      role_(facts.text(first_column + 1)),
      restoration_("SELECT pg_catalog.set_config('session_authorization', $1, false)", user_) {
  const auto add = [&](const std::string& name, const std::string& value) {
    std::vector<Parameter>& parameters = restoration_.parameters;
    parameters.insert(parameters.end(), {name, value});
    restoration_.sql += ", pg_catalog.set_config($" + std::to_string(parameters.size() - 1) + ", $" +
                        std::to_string(parameters.size()) + ", false)";
  };
  for (const auto& setting :
       SqlField{facts.text(first_column + 2)}.as<std::vector<std::vector<std::string>>>())
    add(setting.at(0), setting.at(1));
  add("role", role_);
  restoration_.sql += ", pg_catalog.pg_advisory_unlock_all()";
}

std::vector<Request> Sweep::requests(After after) const {
  std::vector<Request> all;
  all.reserve(5);
  all.push_back(Request::cached("RESET ALL"));
  all.push_back(Request::cached(restoration_));
  if (after == After::prepare) return all;
  for (const char* command : {"CLOSE ALL", "UNLISTEN *", "DISCARD TEMP"})
    all.push_back(Request::cached(command));
  return all;
}

Request Sweep::after_an_error() { return Request{"SELECT pg_catalog.pg_advisory_unlock_all()", true}; }

Request Sweep::taking_first_rights() const {
  return Request::cached(Statement{
      "SELECT pg_catalog.set_config('troth.login', pg_catalog.current_setting('session_authorization'), "
      "true),"
      " pg_catalog.set_config('troth.rights', pg_catalog.current_setting('role'), true),"
      " pg_catalog.set_config('session_authorization', $1, true), pg_catalog.set_config('role', $2, true)",
      user_, role_});
}

Request Sweep::returning_rights() {
  return Request::cached(
      "SELECT pg_catalog.set_config('session_authorization', pg_catalog.current_setting('troth.login'), "
      "true),"
      " pg_catalog.set_config('role', pg_catalog.current_setting('troth.rights'), true)");
}

}  // namespace troth::postgres
