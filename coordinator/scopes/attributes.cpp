#include <troth/attributes.hpp>

#include "coordinator/scopes/ancestry.hpp"

#include <troth/errors.hpp>

#include <algorithm>
#include <map>
#include <mutex>
#include <typeindex>

namespace troth {
namespace {

struct Registry {
  std::mutex mutex;
  std::map<std::type_index, std::vector<Declaration>> classes;
};

/// Filled while statics are initialised, so it cannot be a global itself. Their destructors may use it too.
Registry& registry() {
  static auto* const instance = new Registry;
  return *instance;
}

std::vector<Declaration> declarations_of(const std::type_info& type) {
  const std::lock_guard lock{registry().mutex};
  const auto found = registry().classes.find(type);
  return found == registry().classes.end() ? std::vector<Declaration>{} : found->second;
}

void validate_as(const std::string& name, Options options) {
  if (options.name.empty()) options.name = name;
  detail::validate(options);
}

bool matches_whole(std::string_view pattern, std::string_view name) {
  const std::size_t star = pattern.find('*');
  if (star == std::string_view::npos) return pattern == name;
  if (!name.starts_with(pattern.substr(0, star))) return false;
  name.remove_prefix(star);
  pattern.remove_prefix(star + 1);
  for (std::size_t next = pattern.find('*'); next != std::string_view::npos; next = pattern.find('*')) {
    const std::size_t at = name.find(pattern.substr(0, next));
    if (at == std::string_view::npos) return false;
    name.remove_prefix(at + next);
    pattern.remove_prefix(next + 1);
  }
  return name.ends_with(pattern);
}

/// A pattern is matched against as many trailing parts of the name as it has parts itself.
bool matches(std::string_view pattern, std::string_view name) {
  std::size_t start = name.size();
  for (std::size_t at = 0; at != std::string_view::npos; at = pattern.find("::", at + 1)) {
    start =
        start == 0 || start == std::string_view::npos ? std::string_view::npos : name.rfind("::", start - 1);
  }
  return matches_whole(pattern, start == std::string_view::npos ? name : name.substr(start + 2));
}

}  // namespace

std::string detail::method_name_in(std::string_view signature) {
  signature = signature.substr(0, signature.find_last_not_of("])") + 1);
  return std::string{signature.substr(signature.rfind("::") + 2)};
}

void detail::declare(const std::type_info& type, std::vector<Declaration> declarations) {
  const std::lock_guard lock{registry().mutex};
  registry().classes[type] = std::move(declarations);
}

std::optional<Attribute> DeclaredInCode::find(const Method& method) const {
  if (method.type == nullptr) return std::nullopt;
  for (const detail::Ancestor& ancestor : detail::ancestry(*method.type)) {
    const std::vector<Declaration> declarations = declarations_of(*ancestor.type);
    for (const std::string& name : {method.name, std::string{}}) {
      const auto found = std::ranges::find(declarations, name, &Declaration::method);
      if (found != declarations.end()) return found->attribute;
    }
  }
  return std::nullopt;
}

std::vector<Attribute> DeclaredInCode::list(const std::type_info* type) const {
  std::vector<Attribute> attributes;
  if (type == nullptr) return attributes;
  for (const detail::Ancestor& ancestor : detail::ancestry(*type)) {
    const std::vector<Declaration> declarations = declarations_of(*ancestor.type);
    for (Declaration declaration : declarations) {
      const std::string name =
          detail::type_name(*ancestor.type) + (declaration.method.empty() ? "" : "::") + declaration.method;
      if (std::ranges::count(declarations, declaration.method, &Declaration::method) > 1) {
        throw ConfigError{quote(name) + " has two declarations\nhint: keep one. Overloads share it"};
      }
      if (declaration.attribute.options.name.empty()) declaration.attribute.options.name = name;
      attributes.push_back(std::move(declaration.attribute));
    }
  }
  return attributes;
}

NamePatterns& NamePatterns::add(std::string pattern, Attribute attribute) {
  if (pattern.empty()) throw ConfigError{"a name pattern is empty\nhint: \"*\" matches every method"};
  validate_as(pattern, attribute.options);
  patterns_.emplace_back(std::move(pattern), std::move(attribute));
  return *this;
}

std::optional<Attribute> NamePatterns::find(const Method& method) const {
  std::vector<std::string> names;
  if (method.type == nullptr) names.push_back(method.name);
  for (const auto& ancestor :
       method.type != nullptr ? detail::ancestry(*method.type) : std::vector<detail::Ancestor>{}) {
    names.push_back(detail::type_name(*ancestor.type) + "::" + method.name);
  }

  std::optional<Attribute> best;
  std::tuple<bool, std::ptrdiff_t, std::size_t> best_rank{};
  for (const auto& entry : patterns_) {
    const std::string& pattern = entry.first;
    const auto name =
        std::ranges::find_if(names, [&](const std::string& each) { return matches(pattern, each); });
    if (name == names.end()) continue;
    const std::tuple rank{pattern.find('*') == std::string::npos, names.begin() - name, pattern.size()};
    if (best && rank <= best_rank) continue;
    best = entry.second;
    best_rank = rank;
  }
  return best;
}

std::vector<Attribute> NamePatterns::list(const std::type_info* /*type*/) const {
  std::vector<Attribute> attributes;
  for (const auto& [pattern, attribute] : patterns_) {
    attributes.push_back(attribute);
    if (attribute.options.name.empty()) attributes.back().options.name = pattern;
  }
  return attributes;
}

MatchAlways::MatchAlways(Attribute attribute) : attribute_(std::move(attribute)) {
  detail::validate(attribute_.options);
}
std::optional<Attribute> MatchAlways::find(const Method& /*method*/) const { return attribute_; }
std::vector<Attribute> MatchAlways::list(const std::type_info* /*type*/) const { return {attribute_}; }

CompositeSource::CompositeSource(std::vector<std::shared_ptr<const AttributeSource>> sources)
    : sources_(std::move(sources)) {
  if (std::ranges::count(sources_, nullptr) > 0) throw ConfigError{"an attribute source is null"};
}

std::optional<Attribute> CompositeSource::find(const Method& method) const {
  for (const auto& source : sources_) {
    if (std::optional<Attribute> attribute = source->find(method)) return attribute;
  }
  return std::nullopt;
}

std::vector<Attribute> CompositeSource::list(const std::type_info* type) const {
  std::vector<Attribute> attributes;
  for (const auto& source : sources_) std::ranges::move(source->list(type), std::back_inserter(attributes));
  return attributes;
}

}  // namespace troth
