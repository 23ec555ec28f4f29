// Text for numbers and nouns.

export const compareNaturally = new Intl.Collator("en", { numeric: true }).compare;

/** An identifier such as `pH` or `body_mass` keeps its case. */
export const capitalize = (text) =>
  text.replace(/^[a-z](?=[a-z]*( |$))/, (letter) => letter.toUpperCase());

export const formatInteger = (value) => value.toLocaleString("en");

export const formatCount = (count, noun) =>
  `${formatInteger(count)} ${noun}${count === 1 ? "" : "s"}`;

export function formatProbability(probability) {
  if (probability > 0.995) return ">99%";
  return probability < 0.005 ? "<1%" : `${Math.round(100 * probability)}%`;
}

/** Round to about a tenth of `sd`, or else show the value as written. A year has no comma. */
export function formatNumber(value, sd = 0) {
  const format = (digits) =>
    value.toLocaleString("en", { ...digits, useGrouping: "min2", signDisplay: "negative" });
  if (!sd) {
    const isShort = Number(value.toPrecision(7)) === value;
    return format({ maximumSignificantDigits: isShort || Math.abs(value) > 1e5 ? 7 : 5 });
  }
  const decimals = Math.max(1 - Math.floor(Math.log10(2 * sd)), 0);
  if (decimals > 8) return value.toPrecision(3);
  return format({ minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}
