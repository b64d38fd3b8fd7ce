#pragma once

// Where declarative scopes get their options. troth::Transactional applies them.

#include <troth/options.hpp>

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <typeinfo>
#include <utility>
#include <vector>

namespace troth {

/// How calls of a method run. The attribute that wins applies whole: nothing is merged from another.
struct Attribute {
  Options options{};      ///< With no name, the scope is named after the method.
  std::string manager{};  ///< The name of a manager. Empty for the first.
};

struct Method {
  const std::type_info* type = nullptr;  ///< The object's most derived class. Null for a plain callable.
  std::string name{};                    ///< Without the class. Overloads share it.
};

/// Thread-safe once it is built.
class AttributeSource {
 public:
  virtual ~AttributeSource() = default;

  /// Nothing means that the method runs as it is, in no scope of its own.
  [[nodiscard]] virtual std::optional<Attribute> find(const Method& method) const = 0;

  /// What is known in advance for a class, or with null for any, so that mistakes are refused early.
  [[nodiscard]] virtual std::vector<Attribute> list(const std::type_info* /*type*/) const { return {}; }
};

/// What troth::Declared has declared. Precedence is method, class, the base's method, the base, and so on.
class DeclaredInCode final : public AttributeSource {
 public:
  [[nodiscard]] std::optional<Attribute> find(const Method& method) const override;
  [[nodiscard]] std::vector<Attribute> list(const std::type_info* type) const override;
};

/// Matches names such as "shop::Orders::find_by_id" against patterns such as "Orders::find*". A pattern
/// may leave out leading namespaces and the class, and `*` stands for any text. An exact name wins, then
/// the longest pattern, then the first. One that matches only by a base class's name comes after its like.
class NamePatterns final : public AttributeSource {
 public:
  /// Throws ConfigError for bad options.
  NamePatterns& add(std::string pattern, Attribute attribute);

  [[nodiscard]] std::optional<Attribute> find(const Method& method) const override;
  [[nodiscard]] std::vector<Attribute> list(const std::type_info* type) const override;

 private:
  std::vector<std::pair<std::string, Attribute>> patterns_;
};

class MatchAlways final : public AttributeSource {
 public:
  /// Throws ConfigError for bad options.
  explicit MatchAlways(Attribute attribute = {});

  [[nodiscard]] std::optional<Attribute> find(const Method& method) const override;
  [[nodiscard]] std::vector<Attribute> list(const std::type_info* type) const override;

 private:
  Attribute attribute_;
};

/// The first source that has an answer gives it.
class CompositeSource final : public AttributeSource {
 public:
  explicit CompositeSource(std::vector<std::shared_ptr<const AttributeSource>> sources);

  [[nodiscard]] std::optional<Attribute> find(const Method& method) const override;
  [[nodiscard]] std::vector<Attribute> list(const std::type_info* type) const override;

 private:
  std::vector<std::shared_ptr<const AttributeSource>> sources_;
};

/// One entry of a Declared.
struct Declaration {
  std::string method;  ///< Empty for the whole class.
  Attribute attribute;
};

namespace detail {

/// Finds the last name in "... Pointer = &shop::Orders::find]".
std::string method_name_in(std::string_view signature);
void declare(const std::type_info& type, std::vector<Declaration> declarations);

template <auto Pointer>
const char* signature_with() {
  return __PRETTY_FUNCTION__;
}

}  // namespace detail

[[nodiscard]] inline Declaration every_method(Options options, std::string manager = {}) {
  return {"", {std::move(options), std::move(manager)}};
}

/// For `method<&Orders::find>({...})`. Overloads share the declaration: cast the pointer to any of them.
template <auto Pointer>
[[nodiscard]] Declaration method(Options options, std::string manager = {}) {
  return {detail::method_name_in(detail::signature_with<Pointer>()),
          {std::move(options), std::move(manager)}};
}

/// Declares the options of a class. Make it a static member at the end of the class, where it can name
/// private methods, or a global beside it. The options are checked when a Transactional first meets the
/// class. A class template must be instantiated explicitly, or the compiler leaves that member out.
template <class Class>
class Declared {
 public:
  Declared(std::initializer_list<Declaration> declarations) { detail::declare(typeid(Class), declarations); }
};

}  // namespace troth
