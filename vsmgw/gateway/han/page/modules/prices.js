export async function showPrices() {} export function drawPrices() {}
